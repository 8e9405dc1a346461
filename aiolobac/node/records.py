"""What a node reports of itself: immutable snapshots."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from ipaddress import IPv6Address
from typing import Any, NoReturn

from aiolobac.base.delays import Delays
from aiolobac.ipv6.host.role import Host
from aiolobac.ipv6.router.role import Router
from aiolobac.ipv6.stack import Stack
from aiolobac.link.interface import LinkStatistics
from aiolobac.mstp.statistics import RingState, RingStatistics


class _Drops(dict[str, int]):
    """A dict, so that `dataclasses.asdict` and `json` take it, but one that cannot be changed."""

    def __missing__(self, reason: str) -> int:
        return 0

    def __reduce__(self) -> tuple[object, ...]:
        return _Drops, (dict(self),)

    def _refuse(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("statistics are read-only")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse


@dataclass(frozen=True, slots=True, kw_only=True)
class Statistics:
    """Counts since the node was opened."""

    datagrams_sent: int
    datagrams_received: int
    packets_sent: int
    """IPv6 packets handed to the link: fragments, ICMPv6 and forwarded ones included."""
    packets_received: int
    packets_forwarded: int
    packets_fragmented: int
    packets_reassembled: int
    icmp_errors_sent: int
    icmp_errors_received: int
    frames_sent: int
    """Frames with data; tokens and polls are counted in `ring`."""
    frames_received: int
    backlog: int
    """Packets that wait for the link now."""
    queue_delay: Delays | None = None
    """From being sent to starting on the wire. None until something has left."""
    drops: Mapping[str, int]
    """By reason, from every layer. A reason that has not occurred reads as 0."""
    ring: RingStatistics | None
    """None on a link without a token."""


@dataclass(frozen=True, slots=True)
class Neighbor:
    address: IPv6Address
    link_address: bytes | None
    """None until it is resolved. On MS/TP, one octet: the MAC address."""
    state: str
    """A state of RFC 4861 section 7.3.2 in lower case or, at a router, `registered`."""


@dataclass(frozen=True, slots=True)
class DefaultRouter:
    address: IPv6Address
    link_address: bytes
    lifetime: float
    """Seconds left."""
    registered: tuple[IPv6Address, ...]
    """Those of our addresses that it has accepted."""


def statistics_of(stack: Stack, link: LinkStatistics) -> Statistics:
    backlog = stack.interface.backlog
    drops = stack.interface.drops + backlog.drops
    drops.update(link.drops)
    return Statistics(
        **asdict(stack.interface.counters),
        frames_sent=link.frames_sent,
        frames_received=link.frames_received,
        backlog=backlog.ipv6_packets,
        queue_delay=backlog.delays.summary(),
        drops=_Drops(sorted((+drops).items())),
        ring=link.ring,
    )


def statistics_from_json(fields: dict[str, Any]) -> Statistics:
    """The reverse of `dataclasses.asdict` and a trip through JSON."""
    if (ring := fields["ring"]) is not None:
        ring["state"], ring["stations"] = RingState(ring["state"]), tuple(ring["stations"])
        ring["answer_delay"] = ring["answer_delay"] and Delays(**ring["answer_delay"])
        fields["ring"] = RingStatistics(**ring)
    fields["queue_delay"] = fields["queue_delay"] and Delays(**fields["queue_delay"])
    fields["drops"] = _Drops(sorted(fields["drops"].items()))
    return Statistics(**fields)


def neighbors_of(stack: Stack) -> tuple[Neighbor, ...]:
    known = {entry.address: (entry.link_address, entry.state.value) for entry in stack.neighbors}
    if isinstance(stack.role, Router):
        for address, registration in stack.role.registry.entries.items():
            known[address] = registration.link_address, "registered"
    return tuple(Neighbor(IPv6Address(address), *known[address]) for address in sorted(known))


def routers_of(stack: Stack) -> tuple[DefaultRouter, ...]:
    routers = stack.role.routes.routers.values() if isinstance(stack.role, Host) else ()
    return tuple(
        DefaultRouter(
            IPv6Address(router.address),
            router.link_address,
            router.valid_until - stack.interface.clock.now,
            tuple(map(IPv6Address, sorted(router.registered))),
        )
        for router in routers
    )
