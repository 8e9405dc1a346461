"""What the commands that stay on a link say of their node."""

from collections.abc import Callable
from ipaddress import IPv6Address

from aiolobac import EventStream, LinkEventKind, Node
from aiolobac.analysis.findings import counted
from aiolobac_apps.shell.output import say
from aiolobac_apps.shell.runner import at_most

ADDRESS_CHECK = 0.5


async def narrate(
    node: Node, events: EventStream | None = None, changed: Callable[[], None] = lambda: None
) -> None:
    """Print the node's addresses and its joining as they happen. Raises when the link fails.

    Call it with no `await` after `open_lobac`, or it may miss the first event.
    """
    events = events or node.events()
    if node.mac is not None:
        say(f"Station {node.mac} at {node.octets_per_second * 10:.0f} bit/s")
    # The library logs all other events as warnings, and keeps those from flooding.
    routine = {LinkEventKind.JOINED, LinkEventKind.SOLE_MASTER, LinkEventKind.PORT_RESTORED}
    known: tuple[IPv6Address, ...] = ()
    while True:
        current = node.addresses
        for address in current:
            if address not in known:
                say(f"Address {address}")
        for address in known:
            if address not in current:
                say(f"Address {address} is gone")
        known = current
        changed()
        async with at_most(ADDRESS_CHECK):
            event = await anext(events)
            if event.kind is LinkEventKind.JOINED:
                routine.discard(LinkEventKind.SOLE_MASTER)
            if event.kind in routine:
                say(event.message[:1].upper() + event.message[1:], "green")


def summary(node: Node) -> str:
    counts = node.statistics()
    text = f"{counted(counts.packets_received, 'packet')} received, {counts.packets_sent:,} sent"
    drops = ", ".join(f"{reason} {count:,}" for reason, count in counts.drops.items())
    return f"{text}; dropped: {drops}" if drops else text
