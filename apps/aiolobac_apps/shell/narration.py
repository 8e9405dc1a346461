"""What the commands that stay on a link say of their node."""

from functools import partial
from ipaddress import IPv6Address

from aiolobac import EventStream, LinkEventKind, Node
from aiolobac.analysis.findings import counted
from aiolobac.link.log import ThrottledLog
from aiolobac_apps.shell.output import Tone, say
from aiolobac_apps.shell.runner import at_most

ADDRESS_CHECK = 0.5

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
    routine, lines = dict(_ROUTINE), ThrottledLog()
    known: tuple[IPv6Address, ...] = ()
    try:
        while True:
            current = node.addresses
            for address in current:
                if address not in known:
                    lines.offer(say, f"Address {address}", address, good=True)
            for address in known:
                if address not in current:
                    lines.offer(say, f"Address {address} is gone", address)
            known = current
            async with at_most(ADDRESS_CHECK):
                event = await anext(events)
                if event.kind in routine:
                    tone = routine[event.kind]
                    line = event.message[:1].upper() + event.message[1:]
                    topic = event.stations, event.addresses
                    lines.offer(partial(say, tone=tone), line, topic, good=tone != "yellow")
                # After the first time these follow a fault, and the library logs its end.
                if event.kind in (LinkEventKind.JOINED, LinkEventKind.SOLE_MASTER):
                    routine.pop(event.kind, None)
                    routine.pop(LinkEventKind.SOLE_MASTER, None)
    finally:
        lines.flush()


def summary(node: Node) -> str:
    counts = node.statistics()
    text = f"{counted(counts.packets_received, 'packet')} received, {counts.packets_sent:,} sent"
    drops = ", ".join(f"{reason} {count:,}" for reason, count in counts.drops.items())
    return f"{text}; dropped: {drops}" if drops else text
