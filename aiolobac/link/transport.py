"""The transport plug-in interface. Everything in `__all__` is public.

A plug-in is a `Connector` subclass, named by an entry point of the group
`aiolobac.transports`. The entry point's name is the URL scheme that selects it.
"""

import asyncio
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from aiolobac.base.drops import Dropped
from aiolobac.base.errors import LobacError, PortError, SettingsError
from aiolobac.base.ports import LinkKind, Rs485Mode

__all__ = ["Connector", "Dropped", "PortError", "PortRequest", "SettingsError"]

if TYPE_CHECKING:
    import typing_extensions

    ProtocolT = typing_extensions.TypeVar(
        "ProtocolT", bound=asyncio.BaseProtocol, default=asyncio.Protocol
    )
else:  # a type variable can have a default only from Python 3.13 on
    ProtocolT = TypeVar("ProtocolT", bound=asyncio.BaseProtocol)


@dataclass(frozen=True, slots=True, kw_only=True)
class PortRequest:
    """The port to open, and how."""

    url: str
    """The first argument of `open_lobac`, as it was given."""
    baud: int = 115200
    rs485: Rs485Mode | None = None
    """The level of RTS while sending, if the driver is to switch the transmitter."""
    keep_rts: bool = False
    """Keep RTS raised, for a converter that draws its power from it. Otherwise it is lowered."""


class Connector(ABC, Generic[ProtocolT]):
    """Opens the ports of one URL scheme.

    For MS/TP, subclass `Connector`. For IEEE 802.15.4, subclass
    `Connector[asyncio.DatagramProtocol]` and set `link`.
    """

    link: ClassVar[LinkKind] = "mstp"
    """What the port carries: a stream of MS/TP octets, or IEEE 802.15.4 frames."""

    sets_baud: ClassVar[bool] = True
    """False if the line's rate is fixed elsewhere, which rules out `baud="auto"`."""

    @abstractmethod
    async def connect(self, request: PortRequest, protocol: ProtocolT) -> asyncio.BaseTransport:
        """Open the port, tie `protocol` to it, and return once `connection_made` is called.

        For MS/TP, `protocol` is an `asyncio.Protocol` and the result an `asyncio.Transport`.
        Its `write` starts sending before it returns and never blocks, and its `abort`
        releases the port at once. For IEEE 802.15.4 they are an `asyncio.DatagramProtocol`
        and an `asyncio.DatagramTransport`, and each datagram is one frame with its FCS; a
        datagram that it discards is counted through `error_received(Dropped(reason))`.

        Raise `SettingsError` for a request that can never work, and `PortError` or any other
        `OSError` for a port that cannot be opened now.
        """


async def open_port(
    connector: Connector[Any], request: PortRequest, protocol: asyncio.BaseProtocol
) -> asyncio.BaseTransport:
    """`Connector.connect`, with every failure to open as a `PortError`."""
    try:
        return await connector.connect(request, protocol)
    except LobacError:
        raise
    except OSError as error:
        raise PortError(f"cannot open {request.url}: {error}") from error
