"""Finds the frames that capture tools carry inside Ethernet, IP or UDP."""

from aiolobac.base.inet import IPV6_HEADER_SIZE, UDP_HEADER_SIZE, NextHeader
from aiolobac.capture.records import LinkType
from aiolobac.mstp.frames import PREAMBLE

_CIMETRICS_SNAP = bytes.fromhex("aaaa03 001090 0001")
_CIMETRICS_FRAME = 11  # after the SNAP header come a delta time and a flags octet
_IP_ETHERTYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_ETHERTYPES = (b"\x81\x00", b"\x88\xa8")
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


def cimetrics_frame(link_type: int, octets: bytes) -> bytes | None:
    """The MS/TP frame that a Cimetrics U+4 has put in an Ethernet frame, perhaps with padding."""
    if link_type == LinkType.ETHERNET:
        _, payload = _link_payload(link_type, octets)
        if payload.startswith(_CIMETRICS_SNAP):
            return PREAMBLE + payload[_CIMETRICS_FRAME:]
    return None


def udp_payload(link_type: int, octets: bytes) -> tuple[bytes, int] | None:
    """The data of an unfragmented UDP datagram, and the size that its header gives for them."""
    if link_type in _IP_OFFSETS:
        packet = octets[_IP_OFFSETS[link_type] :]
    elif link_type in _ETHERTYPE_AND_PAYLOAD:
        ethertype, packet = _link_payload(link_type, octets)
        if ethertype not in _IP_ETHERTYPES:
            return None
    else:
        return None
    if len(packet) < 20 + UDP_HEADER_SIZE:
        return None
    version = packet[0] >> 4
    if version == 6 and packet[6] == NextHeader.UDP:
        datagram = packet[IPV6_HEADER_SIZE:]
    elif version == 4 and packet[9] == NextHeader.UDP and not int.from_bytes(packet[6:8]) & 0x3FFF:
        datagram = packet[4 * (packet[0] & 0x0F) :]
    else:
        return None
    length = int.from_bytes(datagram[4:6])
    return datagram[UDP_HEADER_SIZE:length], length - UDP_HEADER_SIZE


def _link_payload(link_type: int, octets: bytes) -> tuple[bytes, bytes]:
    """The EtherType and what follows it, after any VLAN tags."""
    field, start = _ETHERTYPE_AND_PAYLOAD[link_type]
    while octets[field : field + 2] in _VLAN_ETHERTYPES:
        field, start = start + 2, start + 4
    return octets[field : field + 2], octets[start:]
