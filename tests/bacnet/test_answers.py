"""Every request gets an answer, and every answer belongs to its request."""

import asyncio
import struct

import pytest
from bacpypes3.apdu import AbortPDU, AddListElementRequest, ChangeListError, Error
from bacpypes3.errors import ObjectError
from bacpypes3.primitivedata import Unsigned

from aiolobac import NotSent
from aiolobac.bacnet import transaction_layer
from tests.bacnet.support import QUIET, REPLY, REQUEST, SERVER, VALVE, Valve, device, read_property

pytestmark = pytest.mark.lobac(skip_idle=True)

WRITE_50 = "0c 00800001 1e 0955 2e 4442480000 2f 1f"  # analog-value,1 present-value


def value_ack(invoke_id, real="42480000"):
    return bytes([1, 0, 0x30, invoke_id]) + bytes.fromhex(f"0c 0c00800001 1955 3e 44{real} 3f")


async def test_a_poller_that_cancels_gets_no_other_points_value(nodes, attach):
    client, server = attach(nodes[0]), attach(nodes[1])
    points = range(2, 202)
    for n in points:
        identity = {"objectIdentifier": ("analog-value", n), "objectName": f"point {n}"}
        server.add_object(Valve(**identity, presentValue=float(n)))
    server.delays = [0.3] * 2000
    for _ in range(10):
        reads = {
            n: asyncio.create_task(client.read_property(SERVER, f"analog-value,{n}", VALVE[1]))
            for n in points
        }
        await asyncio.wait(reads.values(), timeout=1.5)
        values = {n: read.result() for n, read in reads.items() if not read.cancel()}
        assert 0 < len(values) < len(points)
        assert values == {n: n for n in values}
        await asyncio.wait(reads.values())


async def test_an_abandoned_id_is_not_used_until_its_answer_has_come(nodes, attach):
    client, peer = attach(nodes[0]), nodes[1].frames(REQUEST)

    async def ask():
        client.next_invoke_id = 7
        read = asyncio.create_task(client.read_property(SERVER, *VALVE))
        return read, (await peer.receive()).data[4]

    abandoned, first = await ask()
    abandoned.cancel()
    read, second = await ask()
    assert (first, second) == (7, 8)
    await peer.send(REPLY, 1, value_ack(7, "3f800000"))
    await peer.send(REPLY, 1, value_ack(8))
    assert await read == 50
    assert nodes[0].statistics().drops["bacnet_stray_answer"] == 1
    read, third = await ask()
    read.cancel()
    assert third == 7


async def test_a_write_that_has_not_left_takes_no_acknowledgement(lobac_bus, ring, attach):
    nodes = await ring(3, **QUIET)
    client, peer = attach(nodes[0]), nodes[1].frames(REQUEST)
    lobac_bus.mute(1)
    await asyncio.sleep(2)
    client.next_invoke_id = 7
    write = asyncio.create_task(client.write_property(SERVER, *VALVE, 1.0))
    await peer.send(REPLY, 1, bytes.fromhex("0100 20 07 0f"))
    with pytest.raises(AbortPDU, match="no-response"):
        await write
    assert nodes[0].statistics().drops["bacnet_stray_answer"] == 1


async def test_an_answer_of_another_service_is_dropped(nodes, attach):
    client, peer = attach(nodes[0]), nodes[1].frames(REQUEST)
    write = asyncio.create_task(client.write_property(SERVER, *VALVE, 1.0))
    await peer.send(REPLY, 1, value_ack((await peer.receive()).data[4]))
    with pytest.raises(AbortPDU, match="no-response"):
        await write


async def test_a_request_fails_when_every_id_may_still_be_answered(nodes, attach):
    client, peer = attach(nodes[0]), nodes[1].frames(REQUEST)
    for _ in range(256):
        read = asyncio.create_task(client.read_property(SERVER, *VALVE))
        peer.postpone(await peer.receive())
        read.cancel()
    with pytest.raises(AbortPDU, match="no-response"):
        await client.read_property(SERVER, *VALVE)
    await asyncio.sleep(30)
    read = asyncio.create_task(client.read_property(SERVER, *VALVE))
    await peer.send(REPLY, 1, value_ack((await peer.receive()).data[4]))
    assert await read == 50


@pytest.mark.parametrize(
    ("second", "error"),
    [
        ("0c 00800009 1e 0955 2e 4400000000 2f 1f", "0e 9101 911f 0f 1e 0c00800009 1955 1f"),
        ("0c 00800001 1e 0979 2e 4400000000 2f 1f", "0e 9102 9120 0f 1e 0c00800001 1979 1f"),
        ("0c 00800001 1e 0955 2e 720041 2f 1f", "0e 9102 9109 0f 1e 0c00800001 1955 1f"),
    ],
    ids=["unknown object", "unknown property", "wrong type"],
)
async def test_a_multiple_write_names_the_write_that_failed(nodes, attach, second, error):
    peer, server = nodes[0].frames(REPLY), attach(nodes[1])
    await peer.send(REQUEST, 2, bytes.fromhex(f"0104 0005 07 10 {WRITE_50} {second}"))
    assert (await asyncio.wait_for(peer.receive(), 5)).data == bytes.fromhex(
        f"0100 50 07 10 {error}"
    )
    assert server.valve == 50


@pytest.mark.parametrize(
    ("raised", "cause"),
    [
        (ObjectError("unknownObject"), "9101 911f"),
        (Error(errorClass="object", errorCode="unknownObject", service_choice=15), "9101 911f"),
        (AbortPDU(False, 9, "noResponse"), "9100 9119"),  # as from a request of the service's own
        (KeyError("a bug"), "9100 9119"),
    ],
    ids=["ExecutionError", "Error", "Abort", "bug"],
)
@pytest.mark.parametrize(
    ("service", "asked", "form"),
    [
        ("ReadProperty", "0c 0c00800001 1955", "0c {}"),
        ("CreateObject", "0a 0e 0902 0f", "0a 0e {} 0f 1900"),
        ("AddListElement", "08 0c00800001 1955 3e 2101 3f", "08 0e {} 0f 1900"),
        ("ConfirmedPrivateTransfer", "12 0905 1906", "12 0e {} 0f 1905 2906"),
        ("WritePropertyMultiple", f"10 {WRITE_50}", "10 0e {} 0f 1e 0c00800001 1955 1f"),
    ],
)
async def test_whatever_a_service_raises_is_answered_in_its_form(
    nodes, attach, raised, cause, service, asked, form
):
    async def fail(_request):
        raise raised

    server, peer = device(2), nodes[0].frames(REPLY)
    setattr(server, f"do_{service}Request", fail)
    attach(nodes[1], server)
    await peer.send(REQUEST, 2, bytes.fromhex(f"0104 0005 07 {asked}"))
    assert (await asyncio.wait_for(peer.receive(), 5)).data == bytes.fromhex(
        "0100 50 07" + form.format(cause)
    )


async def test_an_error_about_a_list_reaches_our_client(nodes, attach):
    client, peer = attach(nodes[0]), nodes[1].frames(REQUEST)
    asked = {"objectIdentifier": VALVE[0], "propertyIdentifier": VALVE[1], "destination": SERVER}
    adding = client.request(AddListElementRequest(listOfElements=Unsigned(1), **asked))
    invoke_id = (await peer.receive()).data[4]
    await peer.send(REPLY, 1, bytes.fromhex(f"0100 50 {invoke_id:02x} 08 0e 9101 911f 0f 1903"))
    with pytest.raises(ChangeListError) as failure:
        await adding
    assert failure.value.firstFailedElementNumber == 3
    assert "unknown-object" in str(failure.value)


@pytest.mark.parametrize(
    "other",
    ["0c00800002 1955", "0c00800001 1975", "0c00800001 1955 2901"],
    ids=["object", "property", "index"],
)
async def test_an_answer_about_something_else_is_dropped(nodes, attach, other):
    client, peer = attach(nodes[0]), nodes[1].frames(REQUEST)
    read = asyncio.create_task(client.read_property(SERVER, *VALVE))
    invoke_id = (await peer.receive()).data[4]
    await peer.send(REPLY, 1, bytes.fromhex(f"0100 30 {invoke_id:02x} 0c {other} 3e443f8000003f"))
    await peer.send(REPLY, 1, value_ack(invoke_id))
    assert await read == 50
    assert nodes[0].statistics().drops["bacnet_stray_answer"] == 1


async def test_more_than_256_requests_to_one_device_wait_their_turn(nodes, attach):
    client, peer = attach(nodes[0]), nodes[1].frames(REQUEST)
    writes = [
        asyncio.create_task(client.write_property(SERVER, *VALVE, float(n))) for n in range(300)
    ]
    await asyncio.sleep(0.001)
    writes.pop(280).cancel()
    written = []
    for _ in writes:
        request = await peer.receive()
        written += struct.unpack(">f", request.data[-5:-1])
        await peer.reply(request, REPLY, bytes([1, 0, 0x20, request.data[4], 15]))
    await asyncio.gather(*writes)
    assert written == [n for n in range(300) if n != 280]


async def test_a_new_application_avoids_the_ids_that_the_last_one_left_open(nodes, attach):
    peer, used = nodes[1].frames(REQUEST), []
    for _ in range(2):
        client = attach(nodes[0])
        client.next_invoke_id = 7
        write = asyncio.create_task(client.write_property(SERVER, *VALVE, 1.0))
        used.append((await peer.receive()).data[4])
        write.cancel()
        client.close()
    assert used == [7, 8]


async def test_programs_do_not_all_begin_at_one_invoke_id(ring, attach):
    assert len({attach(node).next_invoke_id for node in await ring(4, **QUIET)}) > 2


@pytest.mark.parametrize(
    ("npci", "station"),
    [("0100", 255), ("0120 ffff00 ff", 255), ("0120 ffff00 ff", 2), ("0120 000500 ff", 2)],
)
async def test_a_confirmed_request_that_was_broadcast_is_ignored(nodes, attach, npci, station):
    server = attach(nodes[1], network=5)
    write = bytes.fromhex(f"{npci} 0005070f 0c00800001 1955 3e4442c800003f")
    await nodes[0].frames().send(REPLY, station, write)
    await asyncio.sleep(0.1)
    assert (server.valve, nodes[1].statistics().drops) == (0, {"bacnet_broadcast_confirmed": 1})


async def test_the_requests_that_wait_for_a_turn_are_bounded(nodes, attach, monkeypatch):
    monkeypatch.setattr(transaction_layer, "ID_COUNT", 2)
    monkeypatch.setattr(transaction_layer, "MAX_DEFERRED", 2)
    client, _ = map(attach, nodes)
    reads = [client.read_property(SERVER, *VALVE) for _ in range(5)]
    *values, error = await asyncio.gather(*reads, return_exceptions=True)
    assert (values, str(error), isinstance(error, NotSent)) == ([0] * 4, "out-of-resources", True)


@pytest.mark.parametrize(("frozen", "served"), [(5, 1), (20, 0)])
async def test_an_old_unconfirmed_command_is_not_served(lobac_bus, nodes, attach, frozen, served):
    server, commands = attach(nodes[1]), []

    async def set_clock(request):
        commands.append(request)

    server.do_TimeSynchronizationRequest = set_clock
    lobac_bus.stall(2, frozen)
    await nodes[0].frames().send(REPLY, 2, bytes.fromhex("0100 1006 a47e0c1804 b415000000"))
    await asyncio.sleep(frozen + 1)
    assert len(commands) == served


def write_request(value):
    return bytes.fromhex("0104 0005070f 0c00800001 1955 3e44") + struct.pack(">f", value) + b"\x3f"


def slow_writes(server, seconds):
    """Each write takes the next of these times, and is then added to the list that is returned."""
    written, serve = [], server.do_WritePropertyRequest

    async def write(request):
        await asyncio.sleep(seconds.pop(0))
        await serve(request)
        written.append(server.valve)

    server.do_WritePropertyRequest = write
    return written


async def test_a_retry_does_not_start_a_slow_write_again(nodes, attach):
    client, server = map(attach, nodes)
    written = slow_writes(server, [8] * 4)
    await client.write_property(SERVER, *VALVE, 50.0)
    await asyncio.sleep(12)
    assert written == [50]


async def test_a_restarted_client_gets_no_answer_to_its_earlier_request(nodes, attach):
    peer, written = nodes[0].frames(REPLY), slow_writes(attach(nodes[1]), [1, 2])
    for value in 1, 2:
        await peer.send(REQUEST, 2, write_request(value))
    assert (await asyncio.wait_for(peer.receive(), 5)).data == bytes.fromhex("0100 20 07 0f")
    assert written == [1, 2]


async def test_segments_of_two_requests_are_not_joined(nodes, attach):
    peer, server = nodes[0].frames(REPLY), attach(nodes[1])
    for header, data in [
        ("0c0507 0001", "0c00800001 1955 3e 44 4248"),  # 50, whose client restarts
        ("0c0507 0001", "0c00800001 1955 3e 44 41a0"),
        ("080507 0101", "0000 3f"),
    ]:
        await peer.send(REQUEST, 2, bytes.fromhex(f"0104 {header} 0f {data}"))
        await asyncio.wait_for(peer.receive(), 5)
    await asyncio.sleep(0.1)
    assert server.valve == 20


async def test_a_restarted_device_refuses_the_rest_of_a_request(nodes, attach):
    peer, _ = nodes[0].frames(REPLY), attach(nodes[1])
    await peer.send(REQUEST, 2, bytes.fromhex(f"0104 0c0507 0101 10 {WRITE_50}"))
    assert (await asyncio.wait_for(peer.receive(), 5)).data == bytes.fromhex("0100 71 07 02")


async def test_a_retry_that_crosses_the_first_segment_gets_the_same_answer(nodes, attach):
    peer, server = nodes[0].frames(REQUEST, REPLY), attach(nodes[1])
    segments = []
    for letter in "ab":
        server.device_object.description = letter * 600
        await peer.send(REQUEST, 2, read_property(7, 28))
        peer.postpone(segment := await asyncio.wait_for(peer.receive(), 1))
        segments.append(segment.data)
    assert segments[0] == segments[1]


async def test_segments_of_two_answers_are_not_joined(nodes, attach):
    client, peer = attach(nodes[0]), nodes[1].frames(REQUEST, REPLY)
    read = asyncio.create_task(client.read_property(SERVER, *VALVE))
    invoke_id = (await peer.receive()).data[4]
    for flags, number, data in [
        ("3c", 0, "0c00800001 1955 3e 44 4248"),
        ("3c", 0, "0c00800001 1955 3e 44 41a0"),  # the device has served a retry too
        ("38", 1, "0000 3f"),
    ]:
        segment = f"0104 {flags} {invoke_id:02x} {number:02x} 01 0c {data}"
        await peer.send(REQUEST, 1, bytes.fromhex(segment))
        await asyncio.wait_for(peer.receive(), 5)
    assert await read == 20
