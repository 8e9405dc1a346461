"""The demo's chapter in which a supervisor finds and reads thermostats."""

import json
from contextlib import AsyncExitStack
from random import Random

from aiolobac_apps.demo.stage import Stage


async def thermostats(stage: Stage) -> None:
    supervisor, *devices = stage.nodes.values()
    stage.heading(f"CoAP: station {supervisor.mac} finds the thermostats, and reads them")
    try:
        from aiolobac.coap import create_context, discover
    except ModuleNotFoundError as error:
        stage.show(f"Skipped. {error}", "yellow")
        return
    from aiocoap import GET, Message

    from aiolobac_apps.coap.thermostat import run_thermostat

    async with AsyncExitStack() as stack:
        for seed, device in enumerate(devices):
            await stack.enter_async_context(run_thermostat(device, Random(seed)))
        context = await create_context(supervisor)
        stack.push_async_callback(context.shutdown)
        links = await discover(context, "rt=temperature", timeout=1.2)
        stage.show(f"One request to ff02::fd brought {len(links)} answers.")
        mark = len(stage.seen)
        for uri in sorted(link.href for link in links):
            response = await context.request(Message(code=GET, uri=uri)).response_raising
            (record,) = json.loads(response.payload)
            stage.show(f"{uri} is {record['v']:.1f} {record['u']}.", "green")
        stage.show_frames([seen for seen in stage.packets(mark) if seen.frame.coap][:2])
