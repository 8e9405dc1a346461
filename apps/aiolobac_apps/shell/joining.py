"""A command's wait to join the ring, which it either ends or explains."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager

from aiolobac import LinkEvent, LinkEventKind, Node, RingState, Settings, open_lobac
from aiolobac.analysis.findings import format_addresses
from aiolobac.link.registry import Port
from aiolobac.node.control.client import RunningNode, find_node
from aiolobac.node.control.places import is_device
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note
from aiolobac_apps.shell.runner import at_most

NOTICEABLE, LONG = 1, 10
NO_RING_TIMEOUT = 120
RING_TIMEOUT = 600
"""While a token goes round. A full, slow ring can take minutes to poll its way to us."""

HOPELESS = {
    LinkEventKind.NO_VALID_FRAMES: (
        "no frame is valid at {baud:.0f} bit/s; try --baud auto, or swap the two data wires"
    ),
    LinkEventKind.TRANSMIT_FAULT: (
        "no station hears us in time; check the adapter's transmit enable (--rs485) and latency"
    ),
    LinkEventKind.NEVER_POLLED: (
        "no station polls address {mac}; take a lower one, or try --mac auto"
    ),
}
"""The diagnoses that waiting does not cure. The others are logged as warnings, and we wait on."""


async def join(node: Node, earlier: LinkEvent | None = None) -> None:
    """Wait until the node may send. `earlier` is a diagnosis from before the call."""
    now = asyncio.get_running_loop().time
    start, latest, diagnosis = now(), earlier, earlier
    remarks, was_alone = [NOTICEABLE, LONG], _is_alone(node)
    async with aclosing(node.events()) as events:
        while not await _joins_within(node, NOTICEABLE):
            waited, heard = now() - start, _heard(node)
            # A diagnosis is a second old by now, so a burst of noise has had time to pass.
            if diagnosis and diagnosis.kind is LinkEventKind.NO_VALID_FRAMES and heard:
                diagnosis = None
            if diagnosis and (cure := HOPELESS.get(diagnosis.kind)):
                cure = cure.format(baud=node.octets_per_second * 10, mac=node.mac)
                raise CommandError(f"cannot join the ring: {cure}")
            async with at_most(0):
                async for latest in events:
                    diagnosis = latest if latest.kind in HOPELESS else diagnosis
            if waited >= (RING_TIMEOUT if heard else NO_RING_TIMEOUT):
                cause = latest.message if latest and not heard else _situation(node, heard)
                raise CommandError(f"no station passed us the token in {waited:.0f} s: {cause}")
            if remarks and waited >= remarks[0]:
                reason = f": {_situation(node, heard)}" if remarks.pop(0) == LONG else ""
                note(f"Waiting to join the ring{reason}")
    if _is_alone(node) and not was_alone:
        note("No other master answers; if there is one, check the wiring and --max-master")


async def find_running_node(port: Port, settings: Keywords) -> RunningNode | None:
    """The node that a client command should go through, if one holds `port`. It says so."""
    checked = Settings.parse(settings)
    running = await find_node(port, checked.control)
    if running is None or _wants_own_node(running, checked):
        return None
    other_mac = "" if checked.mac in (None, "auto", running.mac) else f", and not as {checked.mac}"
    note(f"Going through {running}{other_mac}")
    return running


def _wants_own_node(running: RunningNode, settings: Settings) -> bool:
    """Unlike a device, a URL may have room for a second station, as a virtual bus has."""
    if is_device(running.port):
        return False
    if running.mac is None:
        return settings.short_address is not None or settings.eui64 is not None
    return settings.mac not in (None, running.mac)


def open_for_visit(port: Port, settings: Keywords) -> AbstractAsyncContextManager[Node]:
    """A client command's own node, which disturbs the ring as little as it can."""
    visit: Keywords = {"short_visit": True} | settings
    return open_lobac(port, **visit)


@asynccontextmanager
async def open_or_attach(port: Port | Node, settings: Keywords) -> AsyncIterator[Node]:
    """A client command's node: the running one that holds `port`, or else one of its own.

    It may not be in the ring yet. A `Node` as `port` is used as it is.
    """
    if isinstance(port, Node):
        yield port
    elif running := await find_running_node(port, settings):
        from aiolobac.node.attach import attach_to

        async with attach_to(running) as node:
            yield node
    else:
        async with open_for_visit(port, settings) as node:
            yield node


@asynccontextmanager
async def in_ring(port: Port | Node, settings: Keywords) -> AsyncIterator[Node]:
    """A node that has joined. If its link fails, the block ends with that error."""
    async with open_or_attach(port, settings) as node:
        await join(node)
        try:
            async with asyncio.TaskGroup() as tasks:
                watcher = tasks.create_task(node.serve_forever())
                yield node
                watcher.cancel()
        except ExceptionGroup as group:
            raise group.exceptions[0] from None


async def _joins_within(node: Node, seconds: float) -> bool:
    async with at_most(seconds):
        await node.wait_joined()
        return True
    return False


def _is_alone(node: Node) -> bool:
    ring = node.statistics().ring
    return ring is not None and ring.state is RingState.SOLE_MASTER


def _heard(node: Node) -> list[int]:
    ring = node.statistics().ring
    return sorted(ring.stations) if ring else []


def _situation(node: Node, heard: list[int]) -> str:
    if not heard:
        return "we hear no master"
    return f"we hear {format_addresses(heard)}, and none has polled address {node.mac} yet"
