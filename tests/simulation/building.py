"""One run: a seed picks a trunk and its faults, and the checker watches what follows."""

import asyncio
import gc
import logging
import re
import traceback
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import NamedTuple

from aiolobac import open_lobac
from aiolobac.mstp.timing import BAUD_RATES
from aiolobac.testing import LoopbackBus, LoopbackRadio, make_keys, virtual_time
from tests.bacnet.fake_lan import FakeLan
from tests.link.mstp.ring_simulation import admission_bound, one_token_bound
from tests.simulation import limits
from tests.simulation.checker import Checker, Violation, now
from tests.simulation.clients import Ipv6Client, LanBacnetClient
from tests.simulation.faults import FAULTS
from tests.simulation.programs import Device, Router, Supervisor, start_coap
from tests.simulation.repeatable import number_tasks, seeded_randomness
from tests.simulation.watching import Values

OFFICE, OFFICE_PREFIX = "office", "fd00:c::/64"


@dataclass(frozen=True)
class Plan:
    seed: int
    baud: int
    roles: dict
    """The class of the station at each MAC address, in the order of the ring."""
    max_master: int
    echo: bool
    coap: str
    """How programs speak CoAP: by "create_context", by "open_coap", or by that with "keys"."""
    think_time: float
    """The mean time between one client's requests."""
    warm: bool
    """Whether the trunk is sound before the first fault."""
    faults: tuple
    """Each is a name, when it begins, and for how long."""

    @classmethod
    def choose(cls, seed):
        """Any size and rate can come up, but those that are cheap to simulate mostly do."""
        rng = Random(seed)
        size = round(2 ** (1 + 4 * rng.random() ** 2.2))
        size = min(32, size + (rng.random() < 0.6))
        (baud,) = rng.choices(sorted(BAUD_RATES), [5, 4, 3, 1, 1, 1])
        macs = rng.sample(range(rng.choice([size, 2 * size, 128])), size)
        roles = [Device, Supervisor, Router if rng.random() < 0.7 else Device]
        roles += rng.choices([Device, Supervisor], [8, 1], k=size)
        max_master = rng.choice([127, 127, max(macs)])
        longest = 150 if size <= 8 or rng.random() < 0.3 else 50
        faults = [
            (
                rng.choice(list(FAULTS)),
                rng.uniform(0, 30),
                rng.choice([0.3, 3, 3, 20, 20, longest]) * rng.uniform(0.7, 1),
            )
            for _ in range(rng.randint(1, 6))
        ]
        clients = 1.4 * roles[:size].count(Supervisor) + 2
        return cls(
            seed=seed,
            baud=baud,
            roles=dict(sorted(zip(macs, roles, strict=False), key=lambda pair: pair[0])),
            max_master=max_master,
            echo=rng.random() < 0.15,
            think_time=rng.choice([0.3, 1]) * clients * max(0.5, (400 + 30 * size) * 10 / baud),
            coap=rng.choice(["create_context", "open_coap", "keys", "keys"]),
            warm=rng.random() < 0.85,
            faults=tuple(sorted(faults, key=lambda fault: fault[1])),
        )

    def __str__(self):
        faults = ", ".join(f"{name} for {seconds:.0f} s" for name, _, seconds in self.faults)
        return f"{len(self.roles)} stations at {self.baud} bit/s, {self.coap}; {faults}"


class Building:
    def __init__(self, plan, trace=None):
        self.plan, self._trace = plan, trace
        self.rng = Random(f"building {plan.seed}")
        self.bus = LoopbackBus(plan.baud, seed=plan.seed, echo=plan.echo, skip_idle=True)
        self.checker = Checker(plan.baud, list(plan.roles), self.note)
        self.stations = [role(self, mac) for mac, role in plan.roles.items()]
        self.devices = [each for each in self.stations if isinstance(each, Device)]
        self.supervisors = [each for each in self.stations if isinstance(each, Supervisor)]
        self.keys = {}
        self.values = Values()
        self.router = next((each for each in self.stations if isinstance(each, Router)), None)
        self.doubled = set()
        """The addresses that two boards have had at once."""
        self.traffic = asyncio.Event()
        self._lan_clients = []

    @property
    def watched_since(self):
        """From this time on, every device must be watched."""
        sizes = len(self.devices), len(self.stations)
        return self.checker.sound_since + limits.watch_start(*sizes, self.plan.baud)

    def note(self, text):
        if self._trace:
            self._trace(f"{now():9.3f}  {re.sub(' instance at 0x[0-9a-f]+', '', text)}")

    def crashed(self, error):
        self.checker.fail("crash", "".join(traceback.format_exception(error)))

    def present(self, macs):
        """Those of these stations that are on the bus now."""
        alive = {node.mac for node in self.checker.nodes if not _parts(node) & {"node", "port"}}
        return [mac for mac in macs if mac in alive]

    async def run(self):
        """Raises `Violation` as soon as a rule is broken."""
        script = asyncio.create_task(self._run())
        await asyncio.wait([script, self.checker.violation], return_when=asyncio.FIRST_COMPLETED)
        if self.checker.violation.done():
            script.cancel()
            await asyncio.gather(script, return_exceptions=True)
            raise self.checker.violation.result()
        script.result()

    async def _run(self):
        async with AsyncExitStack() as stack:
            logging.getLogger().addHandler(self.checker)
            stack.callback(logging.getLogger().removeHandler, self.checker)
            stack.enter_context(self.bus.tap(self.checker.tap))
            self.directory = Path(stack.enter_context(TemporaryDirectory()))
            if self.plan.coap == "keys":
                names = [device.name for device in self.devices]
                names += [name for station in self.supervisors for name in station.names]
                self.keys = make_keys(self.directory / "keys", OFFICE, *names)
            if self.router:
                await self._open_office(stack)
            stack.push_async_callback(self._switch_off)
            async with asyncio.TaskGroup() as tasks:
                work = [self._review(), *(client.work() for client in self._lan_clients)]
                background = [tasks.create_task(each) for each in work]
                await self._script()
                for task in background:
                    task.cancel()
        await asyncio.sleep(limits.APDU_TIMEOUT)  # for a server's handler that was at work
        left = sorted(task.get_coro().__qualname__ for task in asyncio.all_tasks())
        self.checker.require(len(left) == 2, "crash", f"tasks outlive their programs: {left}")

    async def _script(self):
        for station in self.rng.sample(self.stations, len(self.stations)):
            await station.program.restart()
            await asyncio.sleep(self.rng.uniform(0, 0.1))
        if self.plan.warm:
            await self._recover()
        self.traffic.set()
        await asyncio.sleep(10)
        async with asyncio.TaskGroup() as tasks:
            for fault in self.plan.faults:
                tasks.create_task(self._apply(*fault, Random(self.rng.getrandbits(64))))
        self.note("the faults have ended")
        await asyncio.sleep(5)
        self.traffic.clear()
        await self._recover()
        await self._try_everything()
        while self.checker.pending or now() < self.watched_since + 1:
            await asyncio.sleep(10)

    async def _apply(self, name, start, seconds, rng):
        await asyncio.sleep(start)
        self.note(f"{name} begins")
        self.checker.fault_begins()
        await FAULTS[name](self, rng, seconds)
        self.checker.fault_ends()
        self.note(f"{name} ends")

    async def _recover(self):
        baud, size = self.plan.baud, len(self.stations)
        deadline = now() + one_token_bound(baud) + admission_bound(baud, size, size) + 30
        while not self.checker.ring_is_whole:
            self.checker.require(now() < deadline, "recovery", "the ring is still not whole")
            await asyncio.sleep(0.25)
        self.note("the ring is whole")
        await asyncio.sleep(limits.RECOVERY)
        self.checker.sound_since = now()

    async def _try_everything(self):
        """Each client makes every kind of request, and each device gets some."""
        supervisors = [client for each in self.supervisors for client in each.clients.values()]
        for client in *supervisors, *self._lan_clients:
            for name in client.kinds:
                if client is supervisors[0] or getattr(client, name).weight >= 0.3:
                    await client.ask(name, self.rng.choice(self.devices))
        for client in supervisors[0], *self._lan_clients:
            for device in self.devices:
                await client.ask(
                    max(client.kinds, key=lambda name: getattr(client, name).weight), device
                )

    async def _review(self):
        while True:
            await asyncio.sleep(1)
            self.checker.review()

    async def _switch_off(self):
        self.checker.fault_begins()
        await asyncio.gather(*(station.program.power_off() for station in self.stations))

    # The LAN

    async def _open_office(self, stack):
        """A host beyond the border router, which is a node of ours, and a BACnet/IP client."""
        host = open_lobac(LoopbackRadio(seed=self.plan.seed), short_address=1, router=OFFICE_PREFIX)
        node = await stack.enter_async_context(host)
        self._office = stack.enter_context(node.open_uplink(self._from_office))
        coap = await start_coap(self, stack, node, OFFICE)
        bacnet = LanBacnetClient(self, Random(self.rng.getrandbits(64)))
        self.lan = FakeLan(bacnet.datagram_received)
        ipv6 = Ipv6Client(self, OFFICE, None, Random(self.rng.getrandbits(64)), node, coap)
        self._lan_clients = [ipv6, bacnet]

    def to_office(self, packet):
        self._office.send(packet)

    def _from_office(self, packet):
        if self.router.host:
            self.router.host.send_packet(packet)


def _parts(node):
    return {problem.part for problem in node.problems}


class Summary(NamedTuple):
    digest: str
    """Of the frames with data, and of how each request ended. Equal runs have equal digests."""
    frames: int
    outcomes: Counter


def simulate(seed, trace=None):
    """Run one seed. Raises `Violation`."""
    forgotten = []

    def on_exception(loop, context):
        if "future" not in context and "task" not in context:
            loop.default_exception_handler(context)  # it logs an error, which the checker sees
        # A power cut fails an observation and cancels its reader at once. aiocoap then complains.
        elif "the power is off" not in repr(error := context.get("exception")):
            forgotten.append([context["message"], *traceback.format_exception(error)])

    async def main():
        asyncio.get_running_loop().set_exception_handler(on_exception)
        number_tasks()
        with virtual_time():
            building = Building(Plan.choose(seed), trace)
            await building.run()
        checker = building.checker
        outcomes = Counter(request.outcome for request in checker.requests)
        return Summary(checker.digest.hexdigest(), checker.frames, outcomes)

    gc.freeze()  # so that we collect the garbage of this run alone
    try:
        with seeded_randomness(seed):
            summary = asyncio.run(main())
    finally:
        gc.collect()  # an exception that nobody took is reported only now
        gc.unfreeze()
    if forgotten:
        raise Violation("crash", "\n".join(forgotten[0]))
    return summary
