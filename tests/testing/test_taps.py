"""Decoded taps, and captures in virtual time."""

import asyncio
import struct
from ipaddress import IPv6Address

import pytest

from aiolobac import open_lobac


@pytest.mark.lobac(skip_idle=True)
async def test_taps_decode_with_contexts_that_were_advertised_before(lobac_bus, lobac_node):
    router, host = (
        await lobac_node(1, max_master=2, router="fd00:b::/64"),
        await lobac_node(2, max_master=2),
    )
    source, destination = await host.wait_address(), await router.wait_address()
    await asyncio.sleep(5)
    packets, datagrams, sock, inlet = [], [], host.udp(4000), router.udp(5000)
    with (
        lobac_bus.tap_packets(lambda _, packet: packets.append(packet)),
        lobac_bus.tap_datagrams(lambda _, datagram: datagrams.append(datagram)),
    ):
        for data in b"short", bytes(range(250)) * 16:
            await sock.sendto(data, (destination, 5000))
            assert (await inlet.receive()).data == data
        await host.ping(destination)
    assert [len(each.data) for each in datagrams] == [5, 4000]
    assert datagrams[1].data == data
    assert datagrams[0].source == (str(source), 4000, 0, 0)
    assert datagrams[0].destination == (str(destination), 5000, 0, 0)
    assert [packet[6] for packet in packets] == [17, 44, 44, 44, 58, 58]
    assert IPv6Address(packets[0][8:24]) == source


def stamps(capture):
    """Of a pcapng file's packet blocks, in seconds."""
    while capture:
        kind, size, _, high, low = struct.unpack_from("<5I", capture)
        if kind == 6:
            yield (high << 32 | low) / 1e6
        capture = capture[size:]


@pytest.mark.lobac(baud=9600)
async def test_a_capture_has_the_times_of_the_simulation(lobac_bus, lobac_node, tmp_path):
    path = tmp_path / "trunk.pcapng"
    await lobac_node(1, max_master=2)
    async with open_lobac(lobac_bus, mac=2, max_master=2, capture=path):
        await asyncio.sleep(10)
    times = list(stamps(path.read_bytes()))
    assert len(times) > 500
    assert times == sorted(times)
    assert 9 < times[-1] - times[0] < 10
