"""The metrics of a node. A label's values come from our source, never from the wire."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from aiolobac.base.delays import Delays
from aiolobac.mstp.statistics import RingState, RingStatistics
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

HEALTHY = "healthy", "1 while the node is in the ring and can send."

# By the name of their field in `Statistics` and in `RingStatistics`.
_COUNTERS = {
    "datagrams_sent": "UDP datagrams sent.",
    "datagrams_received": "UDP datagrams received.",
    "packets_sent": "IPv6 packets handed to the link.",
    "packets_received": "IPv6 packets received.",
    "packets_forwarded": "IPv6 packets forwarded.",
    "packets_fragmented": "IPv6 packets sent in fragments.",
    "packets_reassembled": "IPv6 packets put together from fragments.",
    "icmp_errors_sent": "ICMPv6 errors sent.",
    "icmp_errors_received": "ICMPv6 errors received.",
    "frames_sent": "Frames with data sent.",
    "frames_received": "Frames with data received.",
}
_RING_COUNTERS = {
    "tokens_received": "Tokens passed to us.",
    "tokens_generated": "Tokens that we made after a silence.",
    "tokens_lost": "Times that the token was lost.",
    "token_retries": "Tokens that we had to pass again.",
    "polls_answered": "Polls for master that we answered.",
    "late_answers": "Answers written more than Tusage_delay after their cause was read.",
    "turns_forgone": "Times that we kept silent because our turn had passed.",
    "reply_timeouts": "Requests of ours that had no reply in time.",
    "replies_postponed": "Requests that we answered with Reply Postponed.",
}


class Reading(NamedTuple):
    name: str
    """A counter's ends in `_total`. The rest are gauges."""
    help: str
    value: float
    labels: Mapping[str, str] = {}


def readings_of(node: Node) -> Iterator[Reading]:
    statistics = node.statistics()
    yield Reading(*HEALTHY, NodeAccess(node).joined)
    for field, text in _COUNTERS.items():
        yield Reading(f"{field}_total", text, getattr(statistics, field))
    for reason, count in statistics.drops.items():
        yield Reading("drops_total", "What was discarded, by reason.", count, {"reason": reason})
    yield Reading("backlog_packets", "Packets that wait for the link.", statistics.backlog)
    yield from _delays("queue_delay", "Recent times in our queue", statistics.queue_delay)
    neighbors = node.neighbors
    registered = sum(neighbor.state == "registered" for neighbor in neighbors)
    yield Reading("addresses", "Our usable IPv6 addresses.", len(node.addresses))
    yield Reading("routers", "Default routers that we know.", len(node.routers))
    yield Reading("neighbors", "Addresses in the neighbour cache and registry.", len(neighbors))
    yield Reading("registered_addresses", "Addresses that hosts registered with us.", registered)
    if statistics.ring is not None:
        yield from _ring(statistics.ring)


def _ring(ring: RingStatistics) -> Iterator[Reading]:
    for state in RingState:
        text = "1 for the state that we are in."
        yield Reading("ring_state", text, ring.state is state, {"state": state.value})
    yield Reading("ring_stations", "The other masters heard lately.", len(ring.stations))
    if ring.rotation is not None:
        yield Reading("ring_rotation_seconds", "Time between our tokens, smoothed.", ring.rotation)
    yield from _delays("answer_delay", "Recent times to answer a token or poll", ring.answer_delay)
    for field, text in _RING_COUNTERS.items():
        yield Reading(f"{field}_total", text, getattr(ring, field))
    yield Reading("noise_bytes_total", "Octets that belonged to no frame.", ring.noise_octets)


def _delays(name: str, text: str, delay: Delays | None) -> Iterator[Reading]:
    # Not a summary, which would need the count and the sum of all delays since the start.
    if delay is not None:
        yield Reading(f"{name}_median_seconds", f"{text}: the median.", delay.median)
        yield Reading(f"{name}_p99_seconds", f"{text}: the 99th percentile.", delay.p99)
        yield Reading(f"{name}_max_seconds", f"{text}: the longest.", delay.max)
