"""A program with a border router and a simulated trunk: `python -m tests.border.trunk TUN NAME`.

Stations 4 and 10 are CoAP servers, and 5 is not. It runs each line of its input, and prints `done`.
"""

import ast
import asyncio
import logging
import sys
from contextlib import AsyncExitStack
from secrets import token_bytes

from aiocoap import resource

from aiolobac import open_lobac
from aiolobac.border import derive_prefix, open_border_router
from aiolobac.coap import create_context
from aiolobac.testing import LoopbackBus


async def serve_coap(stack, node):
    site = resource.Site()
    site.add_resource([f"station{node.mac}"], resource.Resource())
    listing = resource.WKCResource(site.get_resources_as_linkheader, impl_info=None)
    site.add_resource([".well-known", "core"], listing)
    stack.push_async_callback((await create_context(node, site)).shutdown)


async def main(tun, name):
    bus, secret, stations, stacks = LoopbackBus(38400), token_bytes(32), {}, {}
    settings = {"max_master": 10, "secret": secret}
    async with AsyncExitStack() as stack:
        prefix = derive_prefix(name, secret=secret)
        router = await stack.enter_async_context(open_lobac(bus, mac=1, router=prefix, **settings))
        opening = open_border_router(router, tun=tun, lan="eth0", name=name)
        border = await stack.enter_async_context(opening)
        for mac in 4, 5, 10:
            stacks[mac] = await stack.enter_async_context(AsyncExitStack())
            opening = open_lobac(bus, mac=mac, temporary_addresses=mac == 5, **settings)
            stations[mac] = await stacks[mac].enter_async_context(opening)
            if mac != 5:
                await serve_coap(stacks[mac], stations[mac])
        print("ready", *[await each.wait_address() for each in stations.values()], flush=True)
        names = {"router": router, "border": border, "stations": stations, "stacks": stacks}
        while line := await asyncio.to_thread(sys.stdin.readline):
            code = compile(line, "input", "eval", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
            try:
                result = eval(code, names)
                result = await result if asyncio.iscoroutine(result) else result
            except Exception as error:
                result = repr(error)
            print("done", result, flush=True)


if __name__ == "__main__":
    logging.basicConfig(format="%(levelname)s %(message)s")
    asyncio.run(main(*sys.argv[1:]))
