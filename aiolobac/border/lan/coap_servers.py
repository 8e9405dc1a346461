"""Finds out which hosts of the trunk are CoAP servers, by CoAP's ping (RFC 7252 section 4.3).

The ping and its answer are four octets each. The LAN's questions never reach the trunk.
"""

import asyncio
import errno
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv6Address

from aiolobac.base.errors import LobacError
from aiolobac.node.access import NodeAccess
from aiolobac.node.endpoint import UdpSocket
from aiolobac.node.node import Node

COAP_PORT = 5683
FIRST_PAUSE, GROWTH, LONGEST_PAUSE = 3.0, 3, 600.0
"""Pauses between pings of a host that is no server. A server usually starts soon after its host."""
RECHECK = 300.0
MAX_UNANSWERED = 3
MIN_TIMEOUT = 2.0
IDLE_FACTOR = 3
"""After each ping we wait this many times as long as it took, to leave the trunk to others."""

_EMPTY_CONFIRMABLE, _RESET = b"\x40\x00", b"\x70\x00"


@dataclass(slots=True)
class _Host:
    due: float
    pause: float = FIRST_PAUSE
    unanswered: int = 0
    is_server: bool = False


class CoapServers:
    def __init__(self, node: Node, changed: Callable[[], None]) -> None:
        self._node, self._changed, self._loop = node, changed, asyncio.get_running_loop()
        self._rng = NodeAccess(node).new_random()
        self._hosts: dict[IPv6Address, _Host] = {}
        self._hosts_changed = asyncio.Event()

    def __contains__(self, address: IPv6Address) -> bool:
        return address in self._hosts and self._hosts[address].is_server

    def set_hosts(self, addresses: Collection[IPv6Address]) -> None:
        if self._hosts.keys() == set(addresses):
            return
        # A host cannot answer until it has had our answer to its registration.
        due = self._loop.time() + self._node.round_trip
        self._hosts = {address: self._hosts.get(address) or _Host(due) for address in addresses}
        self._hosts_changed.set()

    async def run(self) -> None:
        while True:
            self._hosts_changed.clear()
            started = self._loop.time()
            address = min(self._hosts, key=lambda each: self._hosts[each].due, default=None)
            if address is not None and (host := self._hosts[address]).due <= started:
                self._record_answer(host, await self._ping(address))
                await asyncio.sleep(
                    IDLE_FACTOR * min(self._loop.time() - started, self._node.round_trip)
                )
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout_at(None if address is None else host.due):
                    await self._hosts_changed.wait()

    def _record_answer(self, host: _Host, answer: bool | None) -> None:
        host.unanswered = host.unanswered + 1 if answer is None else 0
        is_server = (
            host.is_server and host.unanswered < MAX_UNANSWERED if answer is None else answer
        )
        if is_server != host.is_server:
            host.is_server, host.pause = is_server, FIRST_PAUSE
            self._changed()
        if answer:
            host.due, host.pause = self._loop.time() + RECHECK, FIRST_PAUSE
        else:
            host.due = self._loop.time() + host.pause
            host.pause = min(GROWTH * host.pause, LONGEST_PAUSE)

    async def _ping(self, address: IPv6Address) -> bool | None:
        """Whether a server answers, or None if nothing does. Each ping has a port of its own."""
        try:
            async with self._node.udp() as sock:
                return await self._exchange(sock, address)
        except TimeoutError:
            return None
        except LobacError:  # the node has ended
            raise
        except OSError as error:
            return False if error.errno == errno.ECONNREFUSED else None

    async def _exchange(self, sock: UdpSocket, address: IPv6Address) -> bool:
        identifier = self._rng.randbytes(2)
        await sock.sendto(_EMPTY_CONFIRMABLE + identifier, (str(address), COAP_PORT))
        await sock.drain()
        async with asyncio.timeout(max(MIN_TIMEOUT, 2 * self._node.round_trip)):
            while (await sock.receive()).data != _RESET + identifier:
                pass
        return True
