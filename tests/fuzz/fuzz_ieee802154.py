"""Runs of frames, each after a length octet and given a good FCS, at a forwarder and a decoder."""

import anycrc

from aiolobac.ieee802154.decoder import Decoder
from aiolobac.ieee802154.frames import decode_frame
from tests.ieee802154.support import device, send, short
from tests.lowpan.support import echo, table, udp

CONTEXTS = table("2001:db8::/64")
FCS = anycrc.Model("CRC16-KERMIT").calc


def check(data: bytes) -> None:
    node, decoder = device(2, contexts=CONTEXTS, next_hops={short(4): short(3)}), Decoder(CONTEXTS)
    now = 0.0
    while data:
        octets, data = data[1 : 1 + data[0]], data[1 + data[0] :]
        now += 7
        decoded = decoder.decode(octets, now, has_fcs=False)
        assert not (decoded.packet and decoded.drop)
        reception = node.receive(octets + FCS(octets).to_bytes(2, "little"), now)
        for answer in filter(None, [reception.ack, reception.relay]):
            decode_frame(answer)
        if reception.delivery:
            packet = reception.delivery[0]
            assert 40 <= len(packet) <= 1280
            assert packet[0] >> 4 == 6


def seeds() -> list[bytes]:
    runs = []
    for compression in "iphc", "hc1", "none":
        for next_hops, next_hop in (None, 2), ({short(4): short(2)}, 4), ({}, 0x8001):
            sender = device(1, compression=compression, next_hops=next_hops, mesh_hops=20)
            frames = send(sender, udp(bytes(150), flow=1), short(next_hop))
            frames += send(sender, echo(bytes(20)), short(next_hop), use_ghc=True)
            runs.append(b"".join(bytes([len(frame) - 2]) + frame[:-2] for frame in frames))
    return runs
