"""What the commands that stay on a link say of their node."""

import asyncio
from collections import Counter
from ipaddress import IPv6Address

from aiolobac import EventStream, LinkEventKind, Node
from aiolobac.analysis.findings import counted
from aiolobac_apps.shell.output import Tone, say
from aiolobac_apps.shell.runner import at_most

ADDRESS_CHECK = 0.5
PERIOD, MAX_REPEATS = 300, 3
MAX_LINES = 4096
"""Different lines that are remembered for one period."""

# The library logs all other events as warnings, and keeps those from flooding.
_ROUTINE: dict[LinkEventKind, Tone | None] = {
    LinkEventKind.JOINED: "green",
    LinkEventKind.SOLE_MASTER: "green",
    LinkEventKind.STATION_JOINED: None,
    LinkEventKind.STATION_LEFT: "yellow",
    LinkEventKind.HOST_REGISTERED: None,
    LinkEventKind.HOST_EXPIRED: "yellow",
}


async def narrate(node: Node, events: EventStream) -> None:
    """Print what happens to the node, its ring and its hosts. Raises when the node ends."""
    if node.mac is not None:
        say(f"Station {node.mac} at {node.octets_per_second * 10:.0f} bit/s")
    routine, lines = dict(_ROUTINE), _ThrottledLines()
    known: tuple[IPv6Address, ...] = ()
    try:
        while True:
            if lines.period_is_over:
                lines.end_period()
            current = node.addresses
            for address in current:
                if address not in known:
                    lines.say(f"Address {address}")
            for address in known:
                if address not in current:
                    lines.say(f"Address {address} is gone")
            known = current
            async with at_most(ADDRESS_CHECK):
                event = await anext(events)
                if event.kind in routine:
                    lines.say(event.message[:1].upper() + event.message[1:], routine[event.kind])
                # After the first time these follow a fault, and the library logs its end.
                if event.kind in (LinkEventKind.JOINED, LinkEventKind.SOLE_MASTER):
                    routine.pop(event.kind, None)
                    routine.pop(LinkEventKind.SOLE_MASTER, None)
    finally:
        lines.end_period()


class _ThrottledLines:
    """Holds back a line that keeps coming, as on a trunk that flaps, and sums it up later."""

    def __init__(self) -> None:
        self._now = asyncio.get_running_loop().time
        self._until = self._now() + PERIOD
        self._counts: Counter[str] = Counter()
        """In the order in which they last came, so that the summary ends with how things are."""

    def say(self, line: str, tone: Tone | None = None) -> None:
        self._counts[line] = count = self._counts.pop(line, 0) + 1
        if count < MAX_REPEATS:
            say(line, tone)
        elif count == MAX_REPEATS:
            say(f"{line} (again; more like it will be summed up)", tone)

    @property
    def period_is_over(self) -> bool:
        return self._now() >= self._until or len(self._counts) >= MAX_LINES

    def end_period(self) -> None:
        for line, count in self._counts.items():
            if count > MAX_REPEATS:
                say(f"{line} ({counted(count - MAX_REPEATS, 'more time')})")
        self._counts.clear()
        self._until = self._now() + PERIOD


def summary(node: Node) -> str:
    counts = node.statistics()
    text = f"{counted(counts.packets_received, 'packet')} received, {counts.packets_sent:,} sent"
    drops = ", ".join(f"{reason} {count:,}" for reason, count in counts.drops.items())
    return f"{text}; dropped: {drops}" if drops else text
