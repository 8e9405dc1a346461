"""What RIOT sent in two recordings is played to a new node, which must answer as in the recording.

The files in `inputs/riot/` are from RIOT c8bd52ff and release 2b9394c on the referee's ptys. RIOT's
stack ran as a Linux program, over a condensed port of Kerry Lynn's RFC 8163 driver. Tokens, polls
and repeated pings are cut out. We are station 1. RIOT accepted all that we sent.
"""

import asyncio
import struct
from ipaddress import IPv6Address, IPv6Network

import pytest

from aiolobac.ipv6.wire.icmp import IcmpMessage
from aiolobac.ipv6.wire.nd import NeighborAdvertisement
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.lowpan.context import Context
from aiolobac.lowpan.lobac import decode_msdu
from aiolobac.mstp.frames import decode_body, decode_header
from tests.support.needs import INPUTS
from tests.support.segment import Sent

ECHO_REPLY = 129
AS_ROUTER = {"router": "fd00:b::/64", "addresses": ["fd00:b::ca6e:b04a:9dad:4659"]}
AS_HOST = {"autoconf": False, "addresses": ["aaaa::6558:4374:26da:ea5c"]}


def recording(name, prefix):
    octets, contexts = (INPUTS / "riot" / name).read_bytes()[24:], {0: Context(IPv6Network(prefix))}
    while octets:
        (size,) = struct.unpack_from("<I", octets, 8)
        frame, octets = octets[16 : 16 + size], octets[16 + size :]
        header = decode_header(frame[:8])
        ends, msdu = (header.source, header.destination), decode_body(header, frame[8:])
        yield Sent(0, *ends, Packet.parse(decode_msdu(msdu, *ends, contexts)), msdu)


def answers(log):
    """Our echo replies and neighbour advertisements, octet for octet."""
    return [
        (sent.receiver, sent.packet)
        for sent in log
        if sent.sender == 1
        if isinstance(sent.message, NeighborAdvertisement)
        or (isinstance(sent.message, IcmpMessage) and sent.message.type == ECHO_REPLY)
    ]


@pytest.mark.parametrize(
    ("name", "mac", "prefix", "settings"),
    [
        ("riot-as-host.pcap", 3, "fd00:b::/64", AS_ROUTER),
        ("riot-as-router.pcap", 2, "aaaa::/64", AS_HOST),
    ],
)
async def test_a_recording_of_riot_gets_the_same_answers(segment, name, mac, prefix, settings):
    recorded = list(recording(name, prefix))
    assert all(sent.message is not None for sent in recorded)  # so every checksum is right
    riot, node = segment.peer(mac), await segment.node(1, **settings)
    sockets = [node.udp(port) for port in (5000, 61617, 61441)]
    for sent in recorded:
        if sent.sender == mac:
            await asyncio.sleep(0.1)
            riot.send(sent.packet, sent.receiver)
    await asyncio.sleep(0.1)

    assert answers(segment.log) == answers(recorded)
    assert len(answers(recorded)) >= 5
    for sock in sockets * 2:  # from its link-local address, and from its global one
        assert (await asyncio.wait_for(sock.receive(), 1)).data == b"from-riot"
    if settings is AS_ROUTER:
        assert IPv6Address("fd00:b::ff:fe00:3") in [each.address for each in node.neighbors]
    else:
        assert node.addresses[1:] == (IPv6Address(AS_HOST["addresses"][0]),)
        assert node.contexts[0].prefix == IPv6Network(prefix)
