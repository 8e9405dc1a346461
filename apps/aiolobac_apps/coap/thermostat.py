"""A simulated room with a heater and a thermostat, served as SenML JSON (RFC 8428)."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

from aiolobac import Node
from aiolobac.coap import open_coap  # first, because it says what to install
from aiolobac.link.tasks import TaskScope
from aiolobac.node.access import NodeAccess

# isort: split
from aiocoap import Message, error, resource

TEXT, SENML_JSON = 0, 110
MIN_SETPOINT, MAX_SETPOINT = 5.0, 35.0

STEP = 1.0
"""Seconds between readings. The room is a small one, so that there is something to watch."""
OUTSIDE = 4.0
HEATING = 0.12  # kelvin a second, with the heater on
LOSS = 0.003  # the part of the difference from outside that is lost each second
HYSTERESIS = 0.3


@dataclass
class Room:
    temperature: float
    setpoint: float = 21.0
    heating: bool = False

    def advance(self, seconds: float) -> None:
        if abs(self.temperature - self.setpoint) > HYSTERESIS:
            self.heating = self.temperature < self.setpoint
        gain = HEATING if self.heating else 0.0
        self.temperature += (gain - LOSS * (self.temperature - OUTSIDE)) * seconds


class _Reading(resource.ObservableResource):  # type: ignore[misc]
    """One of the room's values, to a tenth of a degree."""

    ct = SENML_JSON

    def __init__(self, room: Room, name: str, interface: str) -> None:
        super().__init__()
        self.room, self.rt, self.if_ = room, name, interface
        self._published = self.value

    @property
    def value(self) -> float:
        return round(float(getattr(self.room, self.rt)), 1)

    def publish(self) -> None:
        if self.value != self._published:
            self._published = self.value
            self.updated_state()

    async def render_get(self, request: Message) -> Message:
        if request.opt.accept not in (None, SENML_JSON):
            raise error.NotAcceptable("only application/senml+json is offered")
        pack = [{"n": self.rt, "u": "Cel", "v": self.value}]
        payload = json.dumps(pack, separators=(",", ":")).encode()
        return Message(payload=payload, content_format=SENML_JSON)


class _Setpoint(_Reading):
    async def render_put(self, request: Message) -> Message:
        if request.opt.content_format not in (None, TEXT, SENML_JSON):
            raise error.UnsupportedContentFormat("send application/senml+json, or text")
        value = _celsius(request.payload)
        if not MIN_SETPOINT <= value <= MAX_SETPOINT:
            raise error.BadRequest(f"the setpoint is {MIN_SETPOINT:g} to {MAX_SETPOINT:g} Cel")
        self.room.setpoint = value
        self.publish()
        return Message()


def _celsius(payload: bytes) -> float:
    """The value of a SenML pack of one record, or of a bare number."""
    try:
        parsed: Any = json.loads(payload, parse_int=float)
    except (ValueError, RecursionError):
        parsed = None
    match parsed:
        case float():
            return parsed
        case [{"v": float(value)} as record] if record.get("u", record.get("bu", "Cel")) == "Cel":
            if isinstance(base := record.get("bv", 0.0), float):
                return base + value
    raise error.BadRequest('send [{"u":"Cel","v":NUMBER}], or the number alone')


@asynccontextmanager
async def run_thermostat(
    node: Node, rng: Random, *, keys: Path | None = None, name: str | None = None
) -> AsyncIterator[Room]:
    """Serve `/temperature` and `/setpoint` on the node, for the length of the block."""
    room = Room(temperature=rng.uniform(17.5, 20.0))
    temperature = _Reading(room, "temperature", "core.s")
    resources = {"/temperature": temperature, "/setpoint": _Setpoint(room, "setpoint", "core.p")}

    async def simulate() -> None:
        while True:
            await asyncio.sleep(STEP)
            room.advance(STEP)
            room.temperature += rng.gauss(0, 0.01)  # draughts
            temperature.publish()

    async with (
        open_coap(node, resources, keys=keys, name=name),
        TaskScope(NodeAccess(node).end_node) as tasks,
    ):
        tasks.start(simulate(), name="thermostat")
        yield room
