"""The metrics of a node. A label's values come from our source, never from the wire."""

from collections.abc import Iterator
from contextlib import suppress

from aiolobac.base.delays import Delays
from aiolobac.link.health import Figure
from aiolobac.mstp.statistics import RingState, RingStatistics
from aiolobac.node.access import NodeAccess
from aiolobac.node.attach import AttachedNode
from aiolobac.node.node import Node

HEALTHY = "healthy", "1 while no part of the node has a problem."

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


def figures_of(node: Node) -> Iterator[Figure]:
    health, failing = NodeAccess(node).health, [problem.part for problem in node.problems]
    yield Figure(*HEALTHY, not failing)
    for part in dict.fromkeys(health.part_names + failing):
        yield Figure("problem", "1 while this part does not work.", part in failing, {"part": part})
    for part, figures in health.figures().items():
        yield from (figure._replace(name=f"{part}_{figure.name}") for figure in figures)
    # An attached node must ask its owner for the rest, and would block if that does not answer.
    if not (isinstance(node, AttachedNode) and "node" in failing):
        with suppress(OSError):
            yield from _statistics(node)


def _statistics(node: Node) -> Iterator[Figure]:
    statistics = node.statistics()
    for field, text in _COUNTERS.items():
        yield Figure(f"{field}_total", text, getattr(statistics, field))
    for reason, count in statistics.drops.items():
        yield Figure("drops_total", "What was discarded, by reason.", count, {"reason": reason})
    yield Figure("backlog_packets", "Packets that wait for the link.", statistics.backlog)
    yield from _delays("queue_delay", "Recent times in our queue", statistics.queue_delay)
    neighbors = node.neighbors
    registered = sum(neighbor.state == "registered" for neighbor in neighbors)
    yield Figure("addresses", "Our usable IPv6 addresses.", len(node.addresses))
    yield Figure("routers", "Default routers that we know.", len(node.routers))
    yield Figure("neighbors", "Addresses in the neighbour cache and registry.", len(neighbors))
    yield Figure("registered_addresses", "Addresses that hosts registered with us.", registered)
    if statistics.ring is not None:
        yield from _ring(statistics.ring)


def _ring(ring: RingStatistics) -> Iterator[Figure]:
    for state in RingState:
        text = "1 for the state that we are in."
        yield Figure("ring_state", text, ring.state is state, {"state": state.value})
    yield Figure("ring_stations", "The other masters heard lately.", len(ring.stations))
    in_ring = ring.state in (RingState.JOINED, RingState.SOLE_MASTER)
    if in_ring and ring.rotation is not None:  # an old value would look like a steady one
        yield Figure("ring_rotation_seconds", "Time between our tokens, smoothed.", ring.rotation)
    if in_ring:
        text = "Recent times to answer a token or poll"
        yield from _delays("answer_delay", text, ring.answer_delay)
    for field, text in _RING_COUNTERS.items():
        yield Figure(f"{field}_total", text, getattr(ring, field))
    yield Figure("noise_bytes_total", "Octets that belonged to no frame.", ring.noise_octets)


def _delays(name: str, text: str, delay: Delays | None) -> Iterator[Figure]:
    # Not a summary, which would need the count and the sum of all delays since the start.
    if delay is not None:
        yield Figure(f"{name}_median_seconds", f"{text}: the median.", delay.median)
        yield Figure(f"{name}_p99_seconds", f"{text}: the 99th percentile.", delay.p99)
        yield Figure(f"{name}_max_seconds", f"{text}: the longest.", delay.max)
