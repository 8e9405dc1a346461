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

__all__ = [
    "AddressConflictError",
    "ClosedError",
    "Context",
    "DataIndication",
    "Datagram",
    "DefaultRouter",
    "DetectionError",
    "EchoReply",
    "EventStream",
    "FrameEndpoint",
    "LinkError",
    "LinkEvent",
    "LinkEventKind",
    "LobacError",
    "Neighbor",
    "Node",
    "NotSent",
    "Outcome",
    "OutgoingMessage",
    "PortError",
    "Problem",
    "RingState",
    "RingStatistics",
    "RouterSettings",
    "SecretFileError",
    "Settings",
    "SettingsError",
    "Statistics",
    "UdpSocket",
    "Uplink",
    "attach",
    "open_lobac",
    "route_udp",
]

if TYPE_CHECKING:
    from aiolobac.base.errors import (
        AddressConflictError,
        ClosedError,
        DetectionError,
        LinkError,
        LobacError,
        NotSent,
        PortError,
        SettingsError,
    )
    from aiolobac.base.events import LinkEvent, LinkEventKind, Problem
    from aiolobac.base.queue import Outcome
    from aiolobac.link.mstp.frame_endpoint import FrameEndpoint
    from aiolobac.link.sending import OutgoingMessage
    from aiolobac.lowpan.context import Context
    from aiolobac.mstp.service import DataIndication
    from aiolobac.mstp.statistics import RingState, RingStatistics
    from aiolobac.node.attach import attach
    from aiolobac.node.endpoint import Datagram, UdpSocket
    from aiolobac.node.event_stream import EventStream
    from aiolobac.node.node import Node
    from aiolobac.node.opening import open_lobac
    from aiolobac.node.ping import EchoReply
    from aiolobac.node.records import DefaultRouter, Neighbor, Statistics
    from aiolobac.node.route_udp import route_udp
    from aiolobac.node.uplink import Uplink
    from aiolobac.settings.model import RouterSettings, Settings
    from aiolobac.settings.secret import SecretFileError
else:

    def __getattr__(name):
        for module, names in _EXPORTS.items():
            if name in names:
                globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__():
        return sorted({*globals(), *__all__})
