"""IPv6 over BACnet MS/TP (RFC 8163) for asyncio."""

from importlib import import_module
from typing import TYPE_CHECKING

# The MAC's worker process and `aiolobac --help` import this package too, and must not pay for
# pydantic or the stack. So each name is imported when it is first used.
_EXPORTS = {
    "settings.model": ("RouterSettings", "Settings"),
    "node.endpoint": ("Datagram", "UdpSocket"),
    "base.errors": (
        "AddressConflictError",
        "ClosedError",
        "DetectionError",
        "LinkError",
        "LobacError",
        "NotSent",
        "PortError",
        "SettingsError",
    ),
    "node.event_stream": ("EventStream",),
    "base.events": ("LinkEvent", "LinkEventKind", "Problem"),
    "link.mstp.frame_endpoint": ("FrameEndpoint",),
    "link.sending": ("OutgoingMessage",),
    "base.queue": ("Outcome",),
    "mstp.service": ("DataIndication",),
    "lowpan.context": ("Context",),
    "mstp.statistics": ("RingState", "RingStatistics"),
    "node.attach": ("attach",),
    "node.route_udp": ("route_udp",),
    "node.node": ("Node",),
    "node.opening": ("open_lobac",),
    "node.ping": ("EchoReply",),
    "node.records": ("DefaultRouter", "Neighbor", "Statistics"),
    "settings.secret": ("SecretFileError",),
    "node.uplink": ("Uplink",),
}

if TYPE_CHECKING:  # `as` tells type checkers that a name is exported
    from aiolobac.base.errors import AddressConflictError as AddressConflictError
    from aiolobac.base.errors import ClosedError as ClosedError
    from aiolobac.base.errors import DetectionError as DetectionError
    from aiolobac.base.errors import LinkError as LinkError
    from aiolobac.base.errors import LobacError as LobacError
    from aiolobac.base.errors import NotSent as NotSent
    from aiolobac.base.errors import PortError as PortError
    from aiolobac.base.errors import SettingsError as SettingsError
    from aiolobac.base.events import LinkEvent as LinkEvent
    from aiolobac.base.events import LinkEventKind as LinkEventKind
    from aiolobac.base.events import Problem as Problem
    from aiolobac.base.queue import Outcome as Outcome
    from aiolobac.link.mstp.frame_endpoint import FrameEndpoint as FrameEndpoint
    from aiolobac.link.sending import OutgoingMessage as OutgoingMessage
    from aiolobac.lowpan.context import Context as Context
    from aiolobac.mstp.service import DataIndication as DataIndication
    from aiolobac.mstp.statistics import RingState as RingState
    from aiolobac.mstp.statistics import RingStatistics as RingStatistics
    from aiolobac.node.attach import attach as attach
    from aiolobac.node.endpoint import Datagram as Datagram
    from aiolobac.node.endpoint import UdpSocket as UdpSocket
    from aiolobac.node.event_stream import EventStream as EventStream
    from aiolobac.node.node import Node as Node
    from aiolobac.node.opening import open_lobac as open_lobac
    from aiolobac.node.ping import EchoReply as EchoReply
    from aiolobac.node.records import DefaultRouter as DefaultRouter
    from aiolobac.node.records import Neighbor as Neighbor
    from aiolobac.node.records import Statistics as Statistics
    from aiolobac.node.route_udp import route_udp as route_udp
    from aiolobac.node.uplink import Uplink as Uplink
    from aiolobac.settings.model import RouterSettings as RouterSettings
    from aiolobac.settings.model import Settings as Settings
    from aiolobac.settings.secret import SecretFileError as SecretFileError
else:
    __all__ = sorted(name for names in _EXPORTS.values() for name in names)

    def __getattr__(name):
        for module, names in _EXPORTS.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})
