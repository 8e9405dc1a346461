"""Devices and frames for the tests of the pure IEEE 802.15.4 layer."""

from ipaddress import IPv6Address
from random import Random

from aiolobac.ieee802154.device import Device, DeviceConfig
from aiolobac.ieee802154.frames import Frame, encode_frame
from aiolobac.lowpan.link import OutgoingPacket
from tests.lowpan.tshark import PAN


def short(number):
    return number.to_bytes(2)


def extended(number):
    return bytes.fromhex("0212340000000000")[:7] + bytes([number])


def device(number, *, is_short=True, contexts=None, **config):
    short_address = number if is_short else None
    config = DeviceConfig(pan_id=PAN, eui64=extended(number), short_address=short_address, **config)
    return Device(config, contexts or {}, Random(number))


def link_local(node):
    return IPv6Address(b"\xfe\x80" + bytes(6) + node.profile.iid(node.profile.address))


def frame(payload, source=b"\0\1", destination=b"\0\2", pan=PAN, **fields):
    payload = bytes.fromhex(payload) if isinstance(payload, str) else payload
    addresses = {"source": source, "destination": destination}
    pans = {"source_pan": pan if source else None, "destination_pan": pan if destination else None}
    return encode_frame(Frame(sequence=9, payload=payload, **addresses, **pans, **fields))


def send(sender, packet, next_hop=b"\0\2", **options):
    return sender.frames_for(OutgoingPacket(packet, next_hop, **options))


def receive(receiver, frames, now=0.0):
    """The packets that `frames` deliver."""
    receptions = [receiver.receive(octets, now) for octets in frames]
    return [reception.delivery[0] for reception in receptions if reception.delivery]
