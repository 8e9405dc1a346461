"""BACnet/IPv6 on a node's own UDP."""

import asyncio
import struct
import subprocess
import sys

import pytest
from bacpypes3.apdu import AbortPDU, ErrorRejectAbortNack
from bacpypes3.pdu import RemoteStation
from bacpypes3.primitivedata import ObjectIdentifier

from aiolobac import NotSent, open_lobac
from aiolobac.bacnet import bind_ipv6, bvll6
from aiolobac.mstp.frames import encode_frame
from aiolobac.testing import LoopbackRadio
from tests.bacnet.support import LONG, QUIET, VALVE, device
from tests.support import needs
from tests.support.stations import now, until

pytestmark = pytest.mark.lobac(baud=9600, skip_idle=True)

TWO, PORT_OBJECT = "0x000002", ObjectIdentifier("network-port,255")


@pytest.fixture
def attach6(stack):
    def attach6(node, app=None, **options):
        app = app or device(node.mac)
        bind_ipv6(app, node, **options)
        stack.callback(app.close)
        return app

    return attach6


async def test_a_device_is_found_read_and_written_and_tshark_agrees(
    nodes, attach6, frames, tmp_path
):
    client, server = attach6(nodes[0]), attach6(nodes[1], group="ff05::bac0")
    assert await client.read_property(TWO, "device,2", "description") == LONG  # unresolved as yet
    (i_am,) = await server.who_is(1, 1)
    await client.write_property(TWO, "device,2", "description", LONG[::-1])
    assert (str(i_am.pduSource), server.device_object.description) == ("0x000001", LONG[::-1])
    pcap, wpan = tmp_path / "trunk.pcap", tmp_path / "wpan.pcap"
    records = [encode_frame(frame) for _, frame in frames]
    pcap.write_bytes(
        struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0xFFFF, 165)
        + b"".join(struct.pack("<4I", 0, 0, len(each), len(each)) + each for each in records)
    )
    command = [needs.program("tshark"), "-Vr", wpan, "-d", "wpan.panid==0x8163,6lowpan"]
    subprocess.run([sys.executable, "-B", needs.TOOLS / "as_wpan.py", pcap, wpan], check=True)
    listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for text in "Address-Resolution-ACK", "who-Is", "i-Am", "readProperty", "writeProperty":
        assert text in listing
    assert "Malformed" not in listing


async def test_it_works_on_a_radio(lobac_bus):
    radio, client, server = LoopbackRadio(), device(1), device(2)
    async with open_lobac(radio, short_address=1) as one, open_lobac(radio, short_address=2) as two:
        bind_ipv6(client, one)
        bind_ipv6(server, two)
        assert await client.read_property(TWO, "device,2", "object-name") == "unit 2"
        client.close()
        server.close()


async def test_an_absent_device_fails_in_the_usual_time_and_gets_nothing_later(nodes, attach6):
    client, start = attach6(nodes[0]), now()
    with pytest.raises(AbortPDU, match="no-response") as failure:
        await client.write_property(TWO, *VALVE, 100.0)
    assert now() - start < 13
    assert isinstance(failure.value, NotSent)  # only the question for its address has left
    server = attach6(nodes[1])
    server.i_am()
    await asyncio.sleep(1)
    assert (await client.read_property(TWO, *VALVE), server.valve) == (0, 0)
    with pytest.raises(ErrorRejectAbortNack, match="addressing-error"):
        await client.read_property("2", *VALVE)


async def test_a_write_that_failed_in_an_outage_never_leaves(lobac_bus, ring, attach6):
    nodes = await ring(3, **QUIET)
    client, server = map(attach6, nodes[:2])
    await client.who_is(2, 2)
    lobac_bus.mute(1)
    with pytest.raises(AbortPDU, match="no-response"):
        await client.write_property(TWO, *VALVE, 100.0)
    lobac_bus.restore()
    assert (await client.read_property(TWO, *VALVE), server.valve) == (0, 0)


async def test_an_application_routes_between_both_on_one_port(ring, attach, attach6):
    old, both, new = await ring(3, **QUIET)
    attach6(both, attach(both, network=10), network=20)
    attach6(new)
    far = RemoteStation(20, b"\0\0\3")
    assert await attach(old).read_property(far, "device,3", "object-name") == "unit 3"


async def test_garbage_is_counted_and_neighbors_are_bounded(nodes, attach6, monkeypatch):
    monkeypatch.setattr(bvll6, "MAX_NEIGHBORS", 4)
    server = attach6(nodes[1])
    garbage = b"", b"\x81\x0a\0\4", b"\x82\x01\0\5\0", b"\x82\x7f\0\4", b"\x82\x02\0\x08abc\xff"
    i_ams = [bytes([0x82, 2, 0, 11, 9, 9, n, 1, 0, 0x10, 0x63]) for n in range(9)]
    async with nodes[0].udp() as sock:
        for data in *garbage, *i_ams:
            await sock.sendto(data, (nodes[1].link_local, 47808))
        await until(lambda: nodes[1].statistics().datagrams_received == 14)
    assert nodes[1].statistics().drops["bacnet_rejected"] == len(garbage)
    assert len(await server.get_object_id(PORT_OBJECT).read_property("virtualMACAddressTable")) == 4


async def test_a_request_that_waited_for_a_frozen_mac_is_not_served(lobac_bus, nodes, attach6):
    client, server = map(attach6, nodes)
    await client.read_property(TWO, *VALVE)
    lobac_bus.stall(2, 30)
    with pytest.raises(AbortPDU, match="no-response"):
        await client.write_property(TWO, *VALVE, 100.0)
    await asyncio.sleep(25)
    assert (server.valve, nodes[1].statistics().drops["bacnet_stale_request"] > 0) == (0, True)
