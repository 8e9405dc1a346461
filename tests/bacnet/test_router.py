"""The router in virtual time, on a LAN in memory. test_router_lan.py has real sockets."""

import asyncio
import logging
import socket
from random import Random

import pytest
from bacpypes3.apdu import ErrorRejectAbortNack

from aiolobac import SettingsError, open_lobac
from aiolobac.bacnet import bvll, network
from tests.bacnet.support import (
    ALICE,
    BOB,
    BROADCAST,
    DISTRIBUTE,
    EVERYONE,
    QUIET,
    REGISTER,
    REPLY,
    REQUEST,
    UNICAST,
    VALVE,
    WHO_IS,
    device,
    drops,
    name_in,
    read,
    requests,
    write,
)
from tests.support.stations import now, until

pytestmark = pytest.mark.lobac(baud=9600, skip_idle=True)


async def test_it_announces_itself_even_if_the_ring_forms_late(lobac_node, route, frames):
    wire = await route(await lobac_node(0, **QUIET), settle=False)
    await asyncio.sleep(10)
    assert wire.heard(EVERYONE)[:3] == ["01800107d1", "018013000101", "01800007d1"]
    assert [f.data.hex() for _, f in frames[:3]] == ["0180010001", "01801307d101", "0180000001"]
    assert "1000c402002328" in wire.heard(EVERYONE)[3]  # I-Am of device 9000
    wire.say(ALICE, "018000", BROADCAST)
    await until(lambda: wire.heard(EVERYONE)[4:] == ["01800107d1"])


async def test_its_device_is_read_from_both_sides_at_either_address(nodes, attach, route):
    wire, client = await route(nodes[0]), attach(nodes[1])
    (i_am,) = await client.who_is(9000, 9000)
    for address in i_am.pduSource, "1":
        assert await client.read_property(address, "device,9000", "max-master") == 2
    with pytest.raises(ErrorRejectAbortNack, match="write-access-denied"):
        await client.write_property("1", "device,9000", "apdu-timeout", 1)
    direct = await wire.ask(ALICE, "0104 0205010c 0c02002328 194d")
    by_trunk = await wire.ask(ALICE, read(1, number=9000))
    assert (direct[:4], by_trunk[:12]) == ("0100", "010807d10101")
    assert name_in(direct) == name_in(by_trunk) == "aiolobac router 9000"


async def test_it_routes_for_several_trunks(lobac_bus, nodes, attach, route, stack):
    other = type(lobac_bus)(9600)
    near, far = [
        await stack.enter_async_context(open_lobac(other, mac=mac, max_master=3, **QUIET))
        for mac in (1, 3)
    ]
    await far.wait_joined()
    wire, client, _ = await route({2001: nodes[0], 2002: near}), attach(nodes[1]), attach(far)
    assert name_in(await wire.ask(ALICE, read(2))) == "unit 2"
    assert name_in(await wire.ask(ALICE, read(3, net=2002))) == "unit 3"
    assert await client.read_property("2002:3", "device,3", "object-name") == "unit 3"


@pytest.mark.parametrize(
    ("npdu", "reject", "reason"),
    [
        (read(2, net=7), "01 0007", "bacnet_no_route"),
        (read(2) + "00" * 480, "04 07d1", "bacnet_too_long"),
        ("0124 07d1 020202 ff 0205010c", "06 07d1", "bacnet_bad_address"),
        (read(2, net=1), "01 0001", "bacnet_loop"),
    ],
)
async def test_it_rejects_what_it_cannot_forward(nodes, route, frames, npdu, reject, reason):
    wire = await route(nodes[0])
    assert await wire.ask(ALICE, npdu) == "018003" + reject.replace(" ", "")
    assert (drops(nodes[0]), requests(frames)) == ({reason: 1}, [])


async def test_a_reject_goes_back_through_the_senders_router(nodes, route, frames):
    await route(nodes[0])
    await (
        nodes[1]
        .frames(REPLY)
        .send(REQUEST, 1, bytes.fromhex("012c 0007 0105 0009 0106 ff 0205010c"))
    )
    await asyncio.sleep(3)
    assert frames[-1][1].data == bytes.fromhex("01a0 0009 0106 ff 03 01 0007")
    assert frames[-1][1].destination == 2


async def test_extended_frames_carry_what_is_too_long_otherwise(nodes, route, frames):
    wire = await route(nodes[0], extended_frames=True)
    wire.say(ALICE, read(2) + "00" * 1400)
    await until(lambda: frames)
    assert frames[0][1].frame_type == 32


async def test_it_finds_a_router_beyond_the_trunk(nodes, route, frames):
    wire = await route(nodes[0])
    wire.say(ALICE, read(5, net=7))
    await until(lambda: frames)
    await nodes[1].frames().send(REPLY, 255, bytes.fromhex("018001 0007"))
    await until(lambda: requests(frames))
    (request,) = requests(frames)
    assert (request.destination, request.data[:16].hex()) == (2, "012c00070105000106c0000202bac0fe")
    assert "0180010007" in wire.heard(EVERYONE)


@pytest.mark.parametrize("max_wait", [None, 2])
async def test_what_cannot_leave_in_time_never_does(lobac_bus, ring, attach, route, max_wait):
    nodes = await ring(3, **QUIET)
    wire = await route(nodes[0], **({"max_wait": max_wait} if max_wait else {}))
    server = attach(nodes[1])
    lobac_bus.mute(1)
    await asyncio.sleep(1)
    for _ in range(3):  # and its retransmissions replace it
        wire.say(ALICE, write(2))
        await asyncio.sleep(0.5)
    waited = 0.5 + await until(lambda: "send_expired" in drops(nodes[0]), step=0.05)
    lobac_bus.restore()
    await asyncio.sleep(5)
    assert waited == pytest.approx(max_wait or 6, abs=0.2)
    assert (drops(nodes[0])["send_replaced"], server.valve) == (2, 0)
    await wire.ask(ALICE, write(2))
    assert server.valve == 100


async def test_a_flood_delays_neither_another_client_nor_ipv6(ring, attach, route):
    nodes = await ring(32, **QUIET)
    wire = await route(nodes[0])
    for node in nodes[1:4]:
        attach(node)

    async def flood():
        for n in range(1200):
            wire.say((ALICE[0], 50000 + n % 3), read(2 + n % 2, n % 251))
            await asyncio.sleep(0.005)

    lost = nodes[0].statistics().ring.tokens_lost
    flooding = asyncio.create_task(flood())
    await asyncio.sleep(2)
    tokens = nodes[0].statistics().ring.tokens_received
    assert name_in(await wire.ask(BOB, read(4))) == "unit 4"
    await nodes[0].ping(nodes[1].link_local)
    assert nodes[0].statistics().ring.tokens_received - tokens <= 5
    assert not flooding.done()
    await flooding
    assert drops(nodes[0])["send_shed"] > 800
    assert nodes[0].statistics().ring.tokens_lost == lost


async def test_priority_passes_through(nodes, route, frames):
    wire = await route(nodes[0])
    for invoke_id, priority in enumerate([0, 1, 3, 2]):
        wire.say(ALICE, read(2, invoke_id, priority=priority))
    await asyncio.sleep(2)
    assert [frame.data[1] & 3 for frame in requests(frames)] == [3, 2, 1, 0]


@pytest.mark.parametrize("same", [False, True])
async def test_a_who_is_storm_gets_a_small_share(ring, attach, route, frames, same):
    nodes = await ring(8, **QUIET)
    wire = await route(nodes[0])
    for node in nodes[1:]:
        attach(node)
    for n in range(600):
        wire.say(ALICE, WHO_IS + ("" if same else f"0900 1a{n + 256:04x}"), BROADCAST)
        await asyncio.sleep(0.05)
    octets = sum(len(frame.data) + 10 for time, frame in frames if time > now() - 15)
    assert octets < 0.1 * 15 * 960
    counts = drops(nodes[0])
    assert counts.get("bacnet_broadcast_limit", 0) + counts.get("bacnet_broadcast_merged", 0) > 550
    wire.say(BOB, WHO_IS, BROADCAST)
    await asyncio.sleep(2)
    assert len(wire.heard(BOB)) == 8


async def test_repeats_are_merged_but_the_last_command_stays_last(nodes, route, frames):
    wire = await route(nodes[0])
    for apdu in "1008", "1008", "100a01", "100a01", "100a00", "1008", "100a01":
        wire.say(ALICE, "0120 ffff00 ff" + apdu, BROADCAST)
    await asyncio.sleep(1)
    assert [f.data[15:].hex() for _, f in frames] == ["1008", "100a01", "100a00", "100a01"]
    assert drops(nodes[0])["bacnet_broadcast_merged"] == 3


@pytest.mark.parametrize(
    ("npdu", "reason"),
    [
        (read(2, hops=0), "bacnet_hop_count"),
        (read(2, net=7, hops=1), "bacnet_hop_count"),
        ("0120 ffff00 01 1008", "bacnet_hop_count"),
        ("0128 ffff00 07d10102 fe 1008", "bacnet_loop"),
        ("0224", "bacnet_rejected"),
    ],
)
async def test_bad_input_is_dropped_and_counted(nodes, route, frames, npdu, reason):
    wire = await route(nodes[0])
    wire.say(ALICE, npdu)
    await asyncio.sleep(3)
    assert (drops(nodes[0])[reason], frames) == (1, [])


async def test_garbage_leaves_nothing_behind(nodes, attach, route, monkeypatch, caplog):
    monkeypatch.setattr(network, "MAX_ROUTES", 20)
    wire, rng = await route(nodes[0], bbmd=True), Random(0)
    attach(nodes[1])
    tasks = len(asyncio.all_tasks())
    seeds = (
        read(2),
        read(1, number=9000),
        read(2, net=7),
        WHO_IS,
        "0180 01 0007",
        "0104 0c05010001 0c",
    )
    for n in range(1500):
        npdu = bytearray.fromhex(rng.choice(seeds))
        for _ in range(rng.randrange(3)):
            npdu[rng.randrange(len(npdu))] = rng.randrange(256)
        sender = socket.inet_ntoa(bytes([192, 0, 2, 2 + n % 200])), rng.randrange(1, 65536)
        if n % 10:
            wire.say(sender, npdu, rng.choice([UNICAST, UNICAST, BROADCAST, rng.randrange(13)]))
        else:
            wire.put(sender, rng.randbytes(rng.choice([0, 1, 4, 40, 2000])))
        await asyncio.sleep(0.001)
    await asyncio.sleep(9)
    assert drops(nodes[0])["bacnet_rejected"] > 150
    assert len(wire.app.nsap.router_info_cache.path_info) <= 20
    assert len(asyncio.all_tasks()) <= tasks
    assert not wire.app.asap.serverTransactions
    assert len(caplog.records) < 20
    assert name_in(await wire.ask(BOB, read(2))) == "unit 2"


@pytest.mark.parametrize(
    ("side", "npdu", "text"),
    [
        ("lan", "018001 07d1", "192.0.2.2 on network 1, claims network 2001"),
        ("lan", "0108 07d10105 1008", "forwards from network 2001"),
        ("trunk", "018001 0001", "2 on network 2001, claims network 1"),
        ("trunk", "018013 0bb901", "2 on network 2001, calls it 3001"),
    ],
)
async def test_a_rival_is_reported_once(nodes, attach, route, frames, caplog, side, npdu, text):
    wire = await route(nodes[0])
    for _ in range(3):
        if side == "lan":
            wire.say(ALICE, npdu, BROADCAST)
        else:
            await nodes[1].frames().send(REPLY, 255, bytes.fromhex(npdu))
    await asyncio.sleep(1)
    (record,) = [record for record in caplog.records if record.name == "aiolobac.bacnet"]
    assert (record.levelno, text in record.message) == (logging.WARNING, True)
    assert drops(nodes[0])["bacnet_network_conflict"] == 3
    assert [(p.part, p.message) for p in nodes[0].problems] == [("bacnet", record.message)]
    assert (wire.heard(EVERYONE), [f for _, f in frames if f.source == 1]) == ([], [])
    attach(nodes[1])
    assert name_in(await wire.ask(BOB, read(2))) == "unit 2"


async def test_foreign_devices_need_bbmd(nodes, route):
    wire = await route(nodes[0])
    assert await wire.ask(ALICE, "003c", REGISTER) == "0030"


async def test_the_table_of_foreign_devices_is_bounded_and_ages(nodes, route, frames):
    wire = await route(nodes[0], bbmd=True)
    assert await wire.ask(ALICE, WHO_IS, DISTRIBUTE) == "0060"
    results = [await wire.ask((BOB[0], 1000 + n), "0005", REGISTER) for n in range(130)]
    assert results == ["0000"] * bvll.MAX_TABLE + ["0030"] * 2
    assert frames == []
    assert drops(nodes[0]) == {"bacnet_not_registered": 1, "bacnet_foreign_table_full": 2}
    await asyncio.sleep(36)
    assert await wire.ask(ALICE, "003c", REGISTER) == "0000"
    await wire.ask(ALICE, WHO_IS, DISTRIBUTE)
    await asyncio.sleep(0.3)
    assert (len(frames), len(wire.heard(EVERYONE))) == (1, 1)


async def test_a_trunk_device_reads_the_lan_without_holding_the_bus(nodes, attach, route, frames):
    wire, client = await route(nodes[0]), attach(nodes[1], device(2))
    reading = asyncio.create_task(client.read_property("1:192.0.2.2", *VALVE))
    await until(lambda: wire.heard(ALICE))
    invoke_id = wire.heard(ALICE)[0][16:18]
    wire.say(ALICE, f"0120 07d10102 ff 30{invoke_id}0c 0c00800001 1955 3e4442c800003f")
    assert await reading == 100
    asked, postponed = [time for time, f in frames if f.frame_type in (REQUEST, 7)]
    assert postponed - asked < 0.02


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"ip": "192.0.2.1"}, "prefix length"),
        ({"ip": "0.0.0.0/0"}, "not one host's"),
        ({"ip": "192.0.2.0/24"}, "not one host's"),
        ({"ip": "fd00::1/64"}, "IPv4"),
        ({"ip": "192.0.2.1/24:0"}, "UDP port"),
        ({"ip_network": 2001}, "cannot both"),
        ({"ip_network": 65535}, "1 to 65534"),
        ({"device": 4194303}, "0 to 4194302"),
        ({"max_wait": 0}, "above 0"),
    ],
)
async def test_a_wrong_setting_is_named(nodes, route, options, text):
    with pytest.raises(SettingsError, match=text):
        await route(nodes[0], **options)
