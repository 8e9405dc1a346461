"""Bare MACs and scripted peers on a loopback bus, for tests below IPv6."""

import asyncio
from contextlib import AsyncExitStack

from aiolobac.base.events import LinkEvent
from aiolobac.base.queue import Entry
from aiolobac.link.transport import PortRequest
from aiolobac.link.worker.mac_task import MacTask
from aiolobac.link.worker.messages import Failed, MacConfig
from aiolobac.mstp.frames import Frame, FrameType, encode_frame
from aiolobac.mstp.master import MasterParameters
from aiolobac.mstp.service import Accept, DataIndication, DataRequest
from aiolobac.mstp.station import StationConfig

TOKEN = FrameType.TOKEN
POLL = FrameType.POLL_FOR_MASTER
POLL_REPLY = FrameType.REPLY_TO_POLL_FOR_MASTER


def now():
    return asyncio.get_running_loop().time()


async def until(condition, within=30.0, step=0.005):
    """Wait for a condition and return how long that took."""
    start = now()
    while not condition():
        assert now() - start < within, f"not within {within} s"
        await asyncio.sleep(step)
    return now() - start


class Mac:
    """A MAC task with a record of all that it reports."""

    def __init__(self, bus, mac, baud, parameters):
        self.reports = []
        self.entries = 0
        self.on_data = lambda indication: None
        station = StationConfig(mac=mac, baud=baud, master=MasterParameters(**parameters))
        request = PortRequest(url="bus", baud=baud)
        seed = bus.new_random().getrandbits(32)
        config = MacConfig(request=request, station=station, reconnect=False, seed=seed)
        self.task = MacTask(bus, config, self._report)

    def _report(self, report):
        self.reports.append(report)
        if isinstance(report, DataIndication):
            self.on_data(report)

    def send(self, destination, data, frame_type=FrameType.IPV6, reply_to=None, flow=(), **terms):
        self.entries += 1
        part = DataRequest(frame_type, destination, data, reply_to)
        self.task.submit(Entry(self.entries, flow, (part,), **terms))
        return self.entries

    def of(self, kind):
        return [report for report in self.reports if isinstance(report, kind)]

    @property
    def received(self):
        return [indication.data for indication in self.of(DataIndication)]

    @property
    def events(self):
        """Those about this station itself."""
        return [e.kind for e in self.of(LinkEvent) if not e.kind.startswith("station_")]

    @property
    def failure(self):
        return next((failed.error for failed in self.of(Failed)), None)

    @property
    def ring(self):
        return self.task.snapshot().ring

    @property
    def drops(self):
        return self.task.snapshot().drops


class Segment(AsyncExitStack):
    """Starts MACs on a bus, and logs each frame on it with the time of its end."""

    def __init__(self, bus):
        super().__init__()
        self.bus = bus
        self.log = []
        self.enter_context(bus.tap(lambda time, frame: self.log.append((time, frame))))

    async def start(self, mac, *, baud=None, accept=(FrameType.IPV6,), **parameters):
        station = Mac(self.bus, mac, baud or self.bus.baud, parameters)
        await station.task.open()
        station.task.submit(Accept(frozenset(accept)))
        self.push_async_callback(station.task.aclose)
        return station

    async def ring(self, *macs, **options):
        options.setdefault("max_master", max(macs))
        stations = [await self.start(mac, **options) for mac in macs]
        await until(lambda: all(station.ring.state == "joined" for station in stations), 120, 0.05)
        return stations

    def frames(self, source=None, since=0.0):
        return [f for time, f in self.log if time > since and source in (None, f.source)]

    async def say(self, frame_type, destination, source, data=b"", *, then=0.019):
        """Play a station: send one frame, wait, and return what others sent meanwhile."""
        octets = encode_frame(Frame(frame_type, destination, source, data))
        end = now() + len(octets) * 10 / self.bus.baud
        self.bus.inject(octets)
        await asyncio.sleep(end - now() + then)
        return self.frames(since=end + 1e-6)
