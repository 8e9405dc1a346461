"""What goes wrong. Each fault lasts about `seconds`, and has mended itself when it returns."""

import asyncio

from aiolobac.mstp.frames import Frame, with_octets
from tests.simulation import limits
from tests.simulation.checker import POLL, TOKEN, now
from tests.simulation.clients import ROUTER_HOST
from tests.simulation.programs import RESTART_DELAY


def _some_macs(building, rng):
    macs = [station.mac for station in building.stations]
    return rng.sample(macs, rng.choice([1, rng.randint(1, len(macs) - 1)]))


async def _rewire(building, change, macs, seconds):
    if present := building.present(macs):
        change(*present)
    await asyncio.sleep(seconds)
    if present := building.present(macs):
        building.bus.restore(*present)


async def cut(building, rng, seconds):
    macs = _some_macs(building, rng)
    building.note(f"stations {macs} are cut off")
    await _rewire(building, building.bus.cut, macs, seconds)


async def broken_transmitter(building, rng, seconds):
    mac = rng.choice(building.stations).mac
    building.note(f"station {mac} cannot transmit")
    await _rewire(building, building.bus.mute, [mac], seconds)


async def noise(building, rng, seconds):
    name, rates = rng.choice(
        [("bit_error_rate", [1e-5, 1e-4, 1e-3]), ("drop_rate", [0.01, 0.1, 0.3])]
    )
    setattr(building.bus, name, rate := rng.choice(rates))
    building.note(f"{name} is {rate}")
    await asyncio.sleep(seconds)
    setattr(building.bus, name, 0)


async def freeze(building, rng, seconds):
    for mac in building.present([rng.choice(building.stations).mac]):
        building.note(f"station {mac} is frozen")
        building.bus.stall(mac, seconds)
    await asyncio.sleep(seconds)


async def jam(building, rng, seconds):
    """A stuck station repeats one frame, or garbage, too often for a lost token to be noticed."""
    free = max(set(range(128)) - {station.mac for station in building.stations})
    frame = with_octets(Frame(rng.choice([TOKEN, POLL]), 200, free)).octets
    octets, interval = rng.choice([frame, frame, rng.randbytes(12)]), rng.choice([0.03, 0.1, 0.4])
    building.note(f"{octets.hex()} is repeated every {interval} s")
    end = now() + seconds
    while now() < end:
        building.bus.inject(octets)
        await asyncio.sleep(interval)


async def power_cut(building, rng, seconds, *, swap=False):
    station = rng.choice(building.devices if swap else building.stations)
    async with station.busy:
        building.note(f"station {station.mac} loses its power")
        await station.program.power_off()
        await asyncio.sleep(rng.choice([0.3, seconds]))
        if swap:
            station.swap_board()
        building.note(f"station {station.mac} starts")
        await station.program.restart()


async def swapped_board(building, rng, seconds):
    await power_cut(building, rng, seconds, swap=True)


async def second_board(building, rng, seconds):
    """A replacement is plugged in before the old board is taken out."""
    station = rng.choice(building.devices)
    async with station.busy:
        building.note(f"a second board has address {station.mac}")
        building.doubled.add(station.mac)
        old = station.program
        station.swap_board()
        await station.program.restart()
        try:
            await asyncio.sleep(min(seconds, 30))
        finally:
            building.note(f"the first board with address {station.mac} is taken out")
            await old.power_off()


async def low_max_master(building, rng, seconds):
    """A controller starts with a Max_Master that leaves out all the stations above it."""
    station = rng.choice(building.stations[:-1])
    async with station.busy:
        for max_master, wait in (max(station.mac, 1), seconds), (building.plan.max_master, 0):
            building.note(f"station {station.mac} starts with Max_Master {max_master}")
            await station.program.power_off()
            await asyncio.sleep(rng.choice([0.1, 2]))
            station.max_master = max_master
            await station.program.restart()
            await asyncio.sleep(wait)


async def unplugged_adapter(building, rng, seconds):
    station = rng.choice(building.stations)
    async with station.busy:
        if (node := station.board.node) is not None:
            building.note(f"the adapter of station {station.mac} is unplugged")
            station.board.adapter.unplug()
            await asyncio.sleep(seconds)
            building.checker.expect_problem(node, "port")
            station.board.adapter.plugged_in = True
            await asyncio.sleep(1)


async def service_restart(building, rng, seconds):
    """A program ends in good order, and is started again."""
    station = rng.choice(building.stations)
    async with station.busy:
        if station.board.node is not None:
            building.note(f"station {station.mac} is told to stop")
            station.stop.set()
            await asyncio.sleep(RESTART_DELAY + station.board.node.settings.linger + 2)


async def host_fault(building, rng, seconds):
    """The router's TUN device is switched off, its LAN fails, or its IPv4 address goes."""
    if (router := building.router) is None:
        return
    async with router.busy:
        await asyncio.sleep(1)  # for a router that has just started
        if (host := router.host) is None:
            return

        def set_address(works):
            building.lan.problems[ROUTER_HOST] = None if works else "the address has gone"

        part, change = rng.choice(
            [
                ("bacnet_ip", set_address),
                ("tun", lambda works: host.set_tun(up=works)),
                ("lan", lambda works: host.set_lan(up=works)),
                ("lan", lambda works: host.change(is_forwarding=works)),
            ]
        )
        building.note(f"the router's {part} fails")
        change(False)
        await asyncio.sleep(limits.HOST_NOTICE)
        building.checker.expect_problem(router.node, part)
        await asyncio.sleep(seconds)
        building.checker.expect_problem(router.node, part)
        change(True)


async def killed_attached_program(building, rng, seconds):
    if hosts := [station for station in building.supervisors if station.has_attached]:
        station = rng.choice(hosts)
        async with station.busy:
            building.note(f"the program that is attached to {station.mac} is killed")
            await station.attached.power_off()
            await asyncio.sleep(min(seconds, 3))
            await station.attached.restart()


FAULTS = {
    each.__name__: each
    for each in (
        cut,
        broken_transmitter,
        noise,
        freeze,
        jam,
        power_cut,
        swapped_board,
        second_board,
        low_max_master,
        unplugged_adapter,
        service_restart,
        host_fault,
        killed_attached_program,
    )
}
