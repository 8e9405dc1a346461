"""The demo's section in which a supervisor finds and reads thermostats."""

import json
from contextlib import AsyncExitStack
from random import Random

from aiolobac_apps.demo.trunk import DemoTrunk


async def thermostats(trunk: DemoTrunk) -> None:
    supervisor, *devices = trunk.nodes.values()
    trunk.heading(f"CoAP: station {supervisor.mac} finds the thermostats, and reads them")
    try:
        from aiolobac.coap import create_context, discover
    except ModuleNotFoundError as error:
        trunk.show(f"Skipped. {error}", "yellow")
        return
    from aiocoap import GET, Message

    from aiolobac_apps.coap.thermostat import run_thermostat

    async with AsyncExitStack() as stack:
        for seed, device in enumerate(devices):
            await stack.enter_async_context(run_thermostat(device, Random(seed)))
        context = await create_context(supervisor)
        stack.push_async_callback(context.shutdown)
        links = await discover(context, "rt=temperature", timeout=1.2)
        trunk.show(f"One request to ff02::fd brought {len(links)} answers.")
        mark = len(trunk.seen)
        for uri in sorted(link.href for link in links):
            response = await context.request(Message(code=GET, uri=uri)).response_raising
            (record,) = json.loads(response.payload)
            trunk.show(f"{uri} is {record['v']:.1f} {record['u']}.", "green")
        trunk.show_frames([seen for seen in trunk.packets(mark) if seen.frame.coap][:2])
