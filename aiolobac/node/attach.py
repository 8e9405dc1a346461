"""`attach`, which gives a program the node that another program runs."""

from __future__ import annotations

import asyncio
import os
import socket
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from ipaddress import IPv6Address, IPv6Network
from pathlib import Path
from types import MappingProxyType
from typing import Any, NoReturn

from aiolobac.base.errors import PortError, SettingsError
from aiolobac.base.events import Problem
from aiolobac.link.mstp.frame_endpoint import FrameEndpoint
from aiolobac.lowpan.context import Context
from aiolobac.node.control import places
from aiolobac.node.control.attachment import Attachment
from aiolobac.node.control.client import RunningNode, find_node, identify
from aiolobac.node.control.protocol import ControlError, Message
from aiolobac.node.node import Node
from aiolobac.node.records import DefaultRouter, Neighbor, Statistics, statistics_from_json
from aiolobac.settings.model import Settings


@asynccontextmanager
async def attach(
    port: str | os.PathLike[str], *, control: bool | str | os.PathLike[str] = True
) -> AsyncIterator[Node]:
    """Use the node that another program runs on `port`, for the length of an `async with` block.

    `control` is where that node's control socket is, if it was given that setting. `port` may also
    be the control socket itself. Raises `PortError` if there is no node, or it will not have us.

    Leaving the block waits up to the node's `linger` for queued messages, unless it is cancelled.
    What has not left by then is withdrawn.
    """
    if not isinstance(port, str | os.PathLike):
        raise TypeError(f"attach needs a port's name or a control socket, not {port!r}")
    try:
        places.check_platform()
        if os.path.exists(port) and Path(port).is_socket():  # noqa: PTH110, ASYNC240
            running: RunningNode | None = await identify(Path(port))
        else:
            running = await find_node(port, Settings.parse({"control": control}).control)
    except ControlError as error:
        raise PortError(str(error)) from None
    if running is None:
        raise PortError(f"no running node holds {os.fspath(port)}; open_lobac starts one")
    async with attach_to(running) as node:
        yield node


@asynccontextmanager
async def attach_to(running: RunningNode) -> AsyncIterator[Node]:
    with socket.socket(socket.AF_UNIX) as sock:
        try:
            welcome, unread = await running.ask_to_attach(sock)
        except ControlError as error:
            raise PortError(str(error)) from None
        attachment = Attachment(sock, running.port, welcome, unread)
        try:
            yield AttachedNode(attachment, welcome)
        except Exception:
            await _linger(attachment)
            raise
        else:
            await _linger(attachment)
        finally:
            attachment.close()
    await asyncio.sleep(0)  # so that each protocol's `connection_lost` has run by now


async def _linger(attachment: Attachment) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(attachment.settings.linger):
            await attachment.drain()


class AttachedNode(Node):
    """It replaces each part of `Node` that needs the stack or the link in this process."""

    def __init__(self, attachment: Attachment, welcome: Message) -> None:
        self._backend = self._attachment = attachment
        self._settings = attachment.settings
        self._octets_per_second: float = welcome["octets_per_second"]
        self._ping = attachment.ping

    @property
    def mac(self) -> int | None:
        return mac if isinstance(mac := self._settings.mac, int) else None

    @property
    def link_local(self) -> IPv6Address:
        return IPv6Address(self._attachment.addresses[0])

    @property
    def addresses(self) -> tuple[IPv6Address, ...]:
        return tuple(map(IPv6Address, self._attachment.addresses))

    @property
    def mtu(self) -> int:
        return self._attachment.mtu

    @property
    def round_trip(self) -> float:
        return self._attachment.round_trip

    @property
    def octets_per_second(self) -> float:
        return self._octets_per_second

    @property
    def problems(self) -> list[Problem]:
        return self._attachment.problems

    async def wait_joined(self) -> None:
        await self._attachment.wait_until(lambda: self._attachment.joined)

    async def wait_address(self) -> IPv6Address:
        await self._attachment.wait_until(lambda: self._attachment.addresses[1:])
        return self.addresses[1]

    def frames(self, *frame_types: int, client_only: bool = False) -> FrameEndpoint:
        return self._attachment.open_frames(frame_types, client_only)

    def statistics(self) -> Statistics:
        """The whole node's, with what this program has dropped added to `drops`."""
        fields = self._attachment.call("statistics")
        ours = self._attachment.drops + self._attachment.backlog.drops
        return statistics_from_json(fields | {"drops": Counter(fields["drops"]) + ours})

    @property
    def neighbors(self) -> tuple[Neighbor, ...]:
        return tuple(
            Neighbor(IPv6Address(address), bytes.fromhex(link) if link else None, state)
            for address, link, state in self._table("neighbors")
        )

    @property
    def routers(self) -> tuple[DefaultRouter, ...]:
        return tuple(
            DefaultRouter(
                IPv6Address(address), bytes.fromhex(link), lifetime, tuple(map(IPv6Address, ours))
            )
            for address, link, lifetime, ours in self._table("routers")
        )

    @property
    def contexts(self) -> Mapping[int, Context]:
        rows = self._table("contexts")
        return MappingProxyType({n: Context(IPv6Network(text), flag) for n, text, flag in rows})

    def _table(self, name: str) -> Iterable[list[Any]]:
        rows: list[list[Any]] = self._attachment.call("tables")[name]
        return rows

    def _router(self, purpose: str) -> NoReturn:
        raise SettingsError(f"only the program that holds the port can {purpose}")
