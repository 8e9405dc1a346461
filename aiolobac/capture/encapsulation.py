"""Finds the frames that capture tools carry inside Ethernet, IP, UDP or TCP."""

import re
import struct
from contextlib import suppress

from aiolobac.base.inet import IPV6_HEADER_SIZE, UDP_HEADER_SIZE, NextHeader
from aiolobac.capture.records import LinkType, PcapInterface, Record
from aiolobac.mstp.frames import PREAMBLE

_CIMETRICS_SNAP = bytes.fromhex("aaaa03 001090 0001")
_CIMETRICS_FRAME = 11  # after the SNAP header come a delta time and a flags octet
_ZEP_DATAGRAM = re.compile(rb"\x45\x5a(..)..(?=EX[\x01-\x03])", re.S)  # to its port, 17754
_IP_ETHERTYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_ETHERTYPES = (b"\x81\x00", b"\x88\xa8")
_RADIO_ETHERTYPES = (b"\x80\x9a", b"\x00\xf6")  # Wireshark's, and Linux's ETH_P_IEEE802154
_ETHERTYPE_AND_PAYLOAD: dict[int, tuple[int, int]] = {
    LinkType.ETHERNET: (12, 14),
    LinkType.LINUX_SLL: (14, 16),
    LinkType.LINUX_SLL2: (0, 20),
}
_IP_OFFSETS: dict[int, int] = {
    LinkType.NULL: 4,
    LinkType.LOOP: 4,
    LinkType.RAW_IP: 0,
    LinkType.IPV4: 0,
    LinkType.IPV6: 0,
}
_OWN_LINK_TYPES = {
    b"mstp": LinkType.BACNET_MS_TP,
    b"wpan": LinkType.IEEE802_15_4_WITH_FCS,
    b"wpan_nofcs": LinkType.IEEE802_15_4_NO_FCS,
    b"wpan-nonask-phy": LinkType.IEEE802_15_4_PHY,
    b"wpan-tap": LinkType.IEEE802_15_4_TAP,
}
"""The link types that carry our frames directly, by the name of Wireshark's dissector."""
_DISSECTOR_NAME = 12
_TCP, _SCOP_PORT = 6, 17755
_SCOP_BRIDGE = re.compile(rb"[\x01\x02].(..)\x01", re.S)


def unwrapped(record: Record) -> Record:
    """The MS/TP or IEEE 802.15.4 frame inside a packet, or else the record as it is."""
    link_type, octets = record.interface.link_type, record.octets
    inner: tuple[int, bytes] | None = None
    if link_type == LinkType.WIRESHARK_UPPER_PDU:
        inner = _exported_pdu(octets)
    elif link_type in _ETHERTYPE_AND_PAYLOAD:
        ethertype, payload = _link_payload(link_type, octets)
        if ethertype in _RADIO_ETHERTYPES:
            inner = LinkType.IEEE802_15_4_WITH_FCS, payload
    inner = inner or _scop_frame(link_type, octets)
    return record._replace(interface=PcapInterface(inner[0]), octets=inner[1]) if inner else record


def cimetrics_frame(link_type: int, octets: bytes) -> bytes | None:
    """The MS/TP frame from a Cimetrics U+4, perhaps with padding.

    Its eight-octet SNAP header is unique, so a search finds it in any link type or tunnel.
    """
    if link_type in _OWN_LINK_TYPES.values() or (start := octets.find(_CIMETRICS_SNAP)) < 0:
        return None
    return PREAMBLE + octets[start + _CIMETRICS_FRAME :]


def udp_payloads(link_type: int, octets: bytes) -> list[tuple[bytes, int]]:
    """What may be a ZEP message, with the size that its UDP header gives.

    On ZEP's own port it is found in any link type or tunnel, and on other ports in plain IP.
    """
    found = []
    protocol, datagram = _ip_payload(link_type, octets)
    if protocol == NextHeader.UDP:
        length = int.from_bytes(datagram[4:6])
        found.append((datagram[UDP_HEADER_SIZE:length], length - UDP_HEADER_SIZE))
    is_icmp = protocol in (1, NextHeader.ICMPV6)  # an error quotes the datagram that caused it
    if not is_icmp and (match := _ZEP_DATAGRAM.search(octets)):
        size = int.from_bytes(match[1]) - UDP_HEADER_SIZE
        found.append((octets[match.end() : match.end() + size], size))
    return found


def _exported_pdu(octets: bytes) -> tuple[int, bytes] | None:
    """Wireshark's "Export PDUs": tags, one of which names the dissector, and then the frame."""
    position, link_type, tag = 0, None, None
    with suppress(struct.error):
        while tag != 0:
            tag, size = struct.unpack_from(">HH", octets, position)
            position += 4 + size
            if tag == _DISSECTOR_NAME:
                link_type = _OWN_LINK_TYPES.get(octets[position - size : position].rstrip(b"\0"))
    return None if link_type is None or tag else (link_type, octets[position:])


def _scop_frame(link_type: int, octets: bytes) -> tuple[int, bytes] | None:
    """The bridge service of ZigBee's SCoP. Of a TCP segment, only the first frame is read."""
    protocol, segment = _ip_payload(link_type, octets)
    if protocol not in (_TCP, NextHeader.UDP) or len(segment) < 13:
        return None
    start = 4 * (segment[12] >> 4) if protocol == _TCP else UDP_HEADER_SIZE
    match = _SCOP_BRIDGE.match(segment, start)
    if not match or _SCOP_PORT not in struct.unpack_from(">HH", segment):
        return None
    return LinkType.IEEE802_15_4_NO_FCS, segment[match.end() : start + int.from_bytes(match[1])]


def _ip_payload(link_type: int, octets: bytes) -> tuple[int | None, bytes]:
    """The protocol and the payload of an unfragmented IP packet."""
    packet = b""
    if link_type in _IP_OFFSETS:
        packet = octets[_IP_OFFSETS[link_type] :]
    elif link_type in _ETHERTYPE_AND_PAYLOAD:
        ethertype, payload = _link_payload(link_type, octets)
        packet = payload if ethertype in _IP_ETHERTYPES else b""
    version = packet[0] >> 4 if len(packet) >= 20 + UDP_HEADER_SIZE else None
    if version == 6:
        return packet[6], packet[IPV6_HEADER_SIZE:]
    if version == 4 and not int.from_bytes(packet[6:8]) & 0x3FFF:
        return packet[9], packet[4 * (packet[0] & 0x0F) :]
    return None, b""


def _link_payload(link_type: int, octets: bytes) -> tuple[bytes, bytes]:
    """The EtherType and what follows it, after any VLAN tags."""
    field, start = _ETHERTYPE_AND_PAYLOAD[link_type]
    while octets[field : field + 2] in _VLAN_ETHERTYPES:
        field, start = start + 2, start + 4
    return octets[field : field + 2], octets[start:]
