"""tshark judges every kind of message that a host or a router sends."""

import asyncio
import struct
from contextlib import suppress
from dataclasses import replace
from ipaddress import IPv6Network

from aiolobac import Context, open_lobac
from aiolobac.ipv6.wire.extension import FragmentHeader
from tests.lowpan import tshark
from tests.support.segment import PREFIX, udp_packet

NEW_PREFIX, FAR = "2001:db8:1::/64", "2001:db8:ffff::1"
CONTEXTS = {0: PREFIX, 1: NEW_PREFIX, 5: "2001:db8::1/128"}


async def say_everything(segment):
    alone = await segment.host(4, addresses="fd00:b::4", ghc=True)
    await segment.node(5, addresses="fd00:b::4")
    await asyncio.sleep(2)
    await alone.ping("fe80::ff:fe00:5", size=0)
    segment.power_off(4)

    settings = {"prefix": PREFIX, "max_registrations": 5}
    async with open_lobac(segment, mac=1, router=settings, contexts={5: CONTEXTS[5]}) as router:
        one, two = await segment.host(2), await segment.host(3)
        await asyncio.sleep(5)
        peer = segment.peer(9)
        await peer.register("fd00:b::9", transaction=7)
        for address in two.addresses[1], "fd00:b::a", "fd00:b::b":
            await peer.register(address)

        sock = one.udp(40000)
        two.udp(40001)
        for size in 1, 100, 4000:
            await sock.sendto(bytes(size), (two.addresses[1], 40001))
            await one.ping(two.addresses[1], size=size)
        await sock.sendto(b"refused", (two.link_local, 40002))
        await sock.sendto(b"everyone", ("ff02::1", 40001))
        for nowhere in FAR, "fd00:b::dead", "fe80::dead":
            with suppress(OSError):
                await one.ping(nowhere)

        with router.open_uplink(lambda packet: None):
            probe = udp_packet("fd00:b::9", two.addresses[1], bytes(56), (40000, 40001))
            first = FragmentHeader(17, 0, True, 1).encode() + probe.payload
            for packet in (
                replace(probe, hop_limit=1),
                replace(probe, next_header=253),
                replace(probe, next_header=44, payload=first),
                udp_packet("fd00:b::9", two.addresses[1], bytes(1453), (40000, 40001)),
                udp_packet(peer.address, FAR, ports=(40000, 40001)),
            ):
                peer.send(packet, to=1)
        await asyncio.sleep(70)
        router.renumber(NEW_PREFIX)
        await asyncio.sleep(1850)
        async with open_lobac(segment, mac=6) as last:
            await asyncio.sleep(1)
            await last.ping(one.link_local)


def as_wpan(number, sent):
    """The mapping of RFC 8163 section 10, in a frame that tshark knows."""
    return struct.pack("<HBHHH", 0x8841, number % 256, tshark.PAN, sent.receiver, sent.sender)


async def test_tshark_finds_nothing_wrong(segment, tmp_path):
    await say_everything(segment)
    ours = [sent for sent in segment.log if sent.msdu]
    # tshark 4.0 cannot read GHC, which station 4 has asked for.
    ours = [sent for sent in ours if sent.sender != 4 or sent.packet.hop_limit == 255]
    frames = [as_wpan(number, sent) + sent.msdu for number, sent in enumerate(ours)]
    path = tshark.write_capture(tmp_path / "all.pcapng", frames, tshark.WPAN_WITHOUT_FCS)
    contexts = {key: Context(IPv6Network(prefix)) for key, prefix in CONTEXTS.items()}
    names = ["ipv6.src", "icmpv6.type", "icmpv6.code", "icmpv6.opt.type", "icmpv6.opt.aro.status"]
    names += ["icmpv6.checksum.status", "udp.checksum.status", "_ws.expert.message"]
    options = [part for name in names for part in ("-e", name)]
    rows = [
        {name: text.split("|") for name, text in zip(names, line.split("\t"), strict=True)}
        for line in tshark.run(
            path, contexts, "-T", "fields", "-E", "aggregator=|", *options
        ).splitlines()
    ]

    def seen(name):
        return {value for row in rows for value in row[name]} - {""}

    assert [row["ipv6.src"][0] for row in rows] == [str(sent.source) for sent in ours]
    assert seen("_ws.expert.message") == set()
    assert {row["icmpv6.checksum.status"][0] for row in rows} == {"", "1"}
    assert {row["udp.checksum.status"][0] for row in rows if not row["icmpv6.type"][0]} == {"", "1"}
    kinds = {f"{row['icmpv6.type'][0]}.{row['icmpv6.code'][0]}" for row in rows} - {"."}
    errors = {"1.0", "1.2", "1.3", "1.4", "2.0", "3.0", "3.1", "4.1"}
    assert kinds == errors | {f"{kind}.0" for kind in (128, 129, 133, 134, 135, 136, 137)}
    assert seen("icmpv6.opt.type") == set(map(str, [1, 2, 3, 5, 33, 34, 35, 36]))
    assert seen("icmpv6.opt.aro.status") == {"0", "1", "2"}
