"""A value that changes in each device, and a supervisor that watches them all."""

import asyncio
from math import inf

from aiocoap import Message, resource

from tests.simulation import limits
from tests.simulation.checker import now


class Values:
    """Every value that any device has had. A value is its index here."""

    def __init__(self):
        self.owner, self.ended = [], []

    def new(self, name):
        self.owner.append(name)
        self.ended.append(inf)
        return len(self.owner) - 1


class Temperature(resource.ObservableResource):
    rt = "temperature"

    def __init__(self, building, station):
        super().__init__()
        self._building, self._values, self._name = building, building.values, station.name
        self._value = self._values.new(self._name)

    async def vary(self, rng):
        mean = max(20, len(self._building.devices) * self._building.plan.think_time)
        while True:
            await asyncio.sleep(rng.expovariate(1 / mean))
            await self._building.traffic.wait()
            self.close()
            self._value = self._values.new(self._name)
            self._building.note(f"{self._name} has value {self._value}")
            self.updated_state()

    def close(self):
        self._values.ended[self._value] = now()

    async def render_get(self, request):
        return Message(payload=b"%d" % self._value)


class Watch:
    def __init__(self, building, node):
        self._building, self._checker, self._node = building, building.checker, node
        self._values = building.values
        self._shown = {}
        """By the device's name. None while it is offline."""
        self._excused_until = {}
        """A busy trunk can delay an answer for so long that the device counts as offline."""

    async def run(self, updates):
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._review())
            async for update in updates:
                self._building.note(f"watch: {update.name} {update.payload} {update.error or ''}")
                self._shown[update.name] = value = int(update.payload) if update.online else None
                if not update.online and self._checker.was_busy(since=now() - 10):
                    self._excused_until[update.name] = now() + limits.RECOVERY
                if update.online and self._values.owner[value] != update.name:
                    self._checker.fail("answer", f"{update.name} shows another device's value")
            self._checker.fail("ends", "a watch has ended")

    async def _review(self):
        node, devices, round_trip = self._node, self._building.devices, 0
        while True:
            await asyncio.sleep(1)
            round_trip = max(round_trip, node.round_trip)
            limit = limits.stale_value(len(devices), node.octets_per_second, round_trip)
            for device in devices:
                if (value := self._shown.get(device.name)) is None:
                    is_due = now() >= self._building.watched_since
                    is_due &= now() >= self._excused_until.get(device.name, 0)
                    self._checker.require(not is_due, "recovery", f"{device.name} is not watched")
                elif (age := now() - self._values.ended[value]) > limit:
                    self._checker.fail(
                        "answer", f"{device.name} is online with value {value}, {age:.0f} s old"
                    )
