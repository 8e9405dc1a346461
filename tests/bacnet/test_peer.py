"""rusty-bacnet's client and a bacpypes3 device on our link, on the referee's bus, with CoAP."""

import asyncio
import sys
import time

import pytest
from aiocoap import GET, Message

from aiolobac import open_lobac
from aiolobac.bacnet import bind
from aiolobac.coap import create_context
from tests.bacnet.support import LONG, device
from tests.coap.test_coap import Store, site_of
from tests.support.namespace import running, wait_for_line
from tests.support.refbus import Referee, breaches

pytestmark = pytest.mark.realtime

CLIENT = """
import asyncio, sys
from rusty_bacnet import BACnetClient, ObjectIdentifier, ObjectType, PropertyIdentifier

async def main():
    station = {"mstp_baud": 115200, "mstp_mac": 0, "mstp_max_master": 2}
    async with BACnetClient(transport="mstp", serial_port=sys.argv[1], **station) as client:
        while not (found := await client.discover(timeout_ms=300)):
            pass
        print("found", found[0].object_identifier.instance, found[0].max_apdu_length, flush=True)
        while name := (await asyncio.to_thread(sys.stdin.readline)).strip():
            unit = ObjectIdentifier(ObjectType.DEVICE, 2)
            value = await client.read_property("2", unit, getattr(PropertyIdentifier, name))
            print("value", value.value, flush=True)

asyncio.run(main())
"""


async def test_a_stranger_finds_and_reads_our_device_while_coap_flows(tmp_path):
    pytest.importorskip("rusty_bacnet")
    with Referee(tmp_path, ports=3) as referee:
        async with (
            running(sys.executable, "-c", CLIENT, referee.ports[0]) as stranger,
            open_lobac(referee.ports[1], mac=1, max_master=2, linger=0) as supervisor,
            open_lobac(referee.ports[2], mac=2, max_master=2, linger=0) as node,
        ):
            app, store = device(2), Store()
            bind(app, node)
            contexts = (
                await create_context(supervisor),
                await create_context(node, site_of(s=store)),
            )

            async def poll():
                while True:
                    request = Message(code=GET, uri=f"coap://[{node.link_local}]/s")
                    await contexts[0].request(request).response_raising

            async def read(name, blocked=0):
                stranger.stdin.write(f"{name}\n".encode())
                time.sleep(blocked)
                return (await wait_for_line(stranger, "value")).removeprefix("value ").strip()

            polling = asyncio.create_task(poll())
            try:
                found = await wait_for_line(stranger, "found")
                while not store.requests:
                    await asyncio.sleep(0.05)
                store.requests.clear()
                names = [await read("OBJECT_NAME") for _ in range(10)]
                postponed_idle = node.statistics().ring.replies_postponed
                description = await read("DESCRIPTION")
                polled = len(store.requests)
                names.append(await read("OBJECT_NAME", blocked=0.6))
                report = referee.report()
            finally:
                polling.cancel()
                await asyncio.wait([polling])
                app.close()
                for context in contexts:
                    await context.shutdown()
    assert found == "found 2 480\n"
    assert (names, description) == (["unit 2"] * 11, LONG)
    assert polled > 3
    assert (postponed_idle, report["stations"]["2"].get("type_7")) == (0, 2)  # and for segments
    assert "type_33" not in report["stations"]["2"]
    assert not breaches(report, 1, 2)
