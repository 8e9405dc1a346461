"""The demo's sections on CoAP: finding and reading devices, and what keys change."""

import json
from contextlib import AsyncExitStack
from random import Random
from tempfile import TemporaryDirectory
from typing import Any

from aiolobac.mstp.frames import BROADCAST
from aiolobac.testing import make_keys
from aiolobac_apps.demo.trunk import DemoTrunk


async def thermostats(trunk: DemoTrunk) -> None:
    supervisor, *devices = trunk.nodes.values()
    trunk.heading(f"CoAP: station {supervisor.mac} finds the thermostats, and reads them")
    from aiolobac.coap import discover, open_coap
    from aiolobac_apps.coap.thermostat import run_thermostat

    async with AsyncExitStack() as stack:
        for seed, device in enumerate(devices):
            await stack.enter_async_context(run_thermostat(device, Random(seed)))
        coap = await stack.enter_async_context(open_coap(supervisor))
        links = await discover(coap.context, "rt=temperature", timeout=1.2)
        trunk.show(f"One request to ff02::fd brought {len(links)} answers.")
        mark = len(trunk.seen)
        for uri in sorted(link.href for link in links):
            (record,) = json.loads((await coap.get(uri)).payload)
            trunk.show(f"{uri} is {record['v']:.1f} {record['u']}.", "green")
        _show_first_exchange(trunk, mark)


async def keys(trunk: DemoTrunk) -> None:
    boss_node, room_node, keyless_node, *_ = trunk.nodes.values()
    trunk.heading(f"Keys: station {room_node.mac} takes a setpoint only from a key that it trusts")
    from aiolobac.coap import ResponseError, open_coap

    with TemporaryDirectory() as directory:
        folders = make_keys(directory, "boss", "office")
        uri = f"coap://[{room_node.link_local}]/setpoint"
        async with (
            open_coap(room_node, {"/setpoint": _setpoint(trunk)}, keys=folders["office"]),
            open_coap(boss_node, keys=folders["boss"]) as boss,
            open_coap(keyless_node) as keyless,
        ):
            mark = len(trunk.seen)
            try:
                await keyless.put(uri, b"35")
            except ResponseError as refusal:
                _show_first_exchange(trunk, mark)
                trunk.show(f"Station {keyless_node.mac} has no key, so its write is refused.")
                trunk.show(str(refusal), "yellow")
            await boss.get(uri)
            mark = len(trunk.seen)
            await boss.put(uri, b"21.5")
            _show_first_exchange(trunk, mark)
            trunk.show("With a key, nobody else on the wire can read the path or the value.")


def _setpoint(trunk: DemoTrunk) -> Any:
    from aiocoap import Message, resource

    from aiolobac.coap import caller

    class Setpoint(resource.Resource):  # type: ignore[misc]
        value = b"20"

        async def render_get(self, request: Message) -> Message:
            return Message(payload=self.value)

        async def render_put(self, request: Message) -> Message:
            self.value = request.payload
            trunk.show(f"{caller(request)} has a key, and sets {self.value.decode()}.", "green")
            return Message()

    return Setpoint()


def _show_first_exchange(trunk: DemoTrunk, since: int) -> None:
    unicast = [seen for seen in trunk.packets(since) if seen.frame.destination != BROADCAST]
    trunk.show_frames([seen for seen in unicast if seen.frame.coap][:2])
