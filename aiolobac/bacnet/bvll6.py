"""BACnet/IPv6's virtual link layer (Annex U), as a pure machine for an ordinary node.

A station's address is a virtual one of three octets. The machine learns which UDP address has it.
"""

from enum import IntEnum
from ipaddress import IPv6Address
from typing import TypeAlias

from aiolobac.bacnet.bvll import ReceivedNpdu
from aiolobac.base.drops import Dropped
from aiolobac.mstp.npdu import MALFORMED

MAX_NEIGHBORS = 1024

UdpAddress: TypeAlias = tuple[str, int]

_BACNET_IPV6 = 0x82
_HEADER, _VIRTUAL, _NATIVE = 4, 3, 18


class Function(IntEnum):
    """Clause U.2."""

    RESULT = 0x00
    ORIGINAL_UNICAST = 0x01
    ORIGINAL_BROADCAST = 0x02
    ADDRESS_RESOLUTION = 0x03
    FORWARDED_ADDRESS_RESOLUTION = 0x04
    ADDRESS_RESOLUTION_ACK = 0x05
    VIRTUAL_ADDRESS_RESOLUTION = 0x06
    VIRTUAL_ADDRESS_RESOLUTION_ACK = 0x07
    FORWARDED_NPDU = 0x08
    REGISTER = 0x09
    DELETE_FOREIGN_DEVICE = 0x0A
    DISTRIBUTE = 0x0C


_REFUSALS: dict[int, int] = {
    Function.REGISTER: 0x90,
    Function.DELETE_FOREIGN_DEVICE: 0xA0,
    Function.DISTRIBUTE: 0xC0,
}


class VirtualLink6:
    def __init__(self, address: bytes) -> None:
        self.address = address
        self.neighbors: dict[bytes, UdpAddress] = {}
        """By virtual address, with the one that was heard last at the end."""
        self.outgoing: list[tuple[bytes, UdpAddress]] = []
        """The link layer's own answers. The caller sends them, and empties the list."""

    def encode(self, function: Function, body: bytes) -> bytes:
        length = _HEADER + _VIRTUAL + len(body)
        return bytes([_BACNET_IPV6, function]) + length.to_bytes(2) + self.address + body

    def receive(
        self, datagram: bytes, sender: UdpAddress, is_multicast: bool
    ) -> ReceivedNpdu | None:
        """Raises `Dropped` for a malformed datagram."""
        if len(datagram) < _HEADER + _VIRTUAL or datagram[0] != _BACNET_IPV6:
            raise Dropped(MALFORMED)
        if int.from_bytes(datagram[2:4]) != len(datagram):
            raise Dropped(MALFORMED)
        function, station, body = datagram[1], datagram[4:7], datagram[7:]
        if station == self.address:  # our own broadcast
            return None
        match function:
            case Function.ORIGINAL_UNICAST if body.startswith(self.address):
                self._learn(station, sender)
                return ReceivedNpdu(body[_VIRTUAL:], station, is_multicast)
            case Function.ORIGINAL_BROADCAST:
                self._learn(station, sender)
                return ReceivedNpdu(body, station, True)
            case Function.FORWARDED_NPDU:
                self._learn(station, _native(body))
                return ReceivedNpdu(body[_NATIVE:], station, True)
        self._manage(function, station, body, sender)
        return None

    def _manage(self, function: int, station: bytes, body: bytes, sender: UdpAddress) -> None:
        match function:
            case Function.ADDRESS_RESOLUTION if body == self.address:
                self._put(Function.ADDRESS_RESOLUTION_ACK, station, sender)
            case Function.FORWARDED_ADDRESS_RESOLUTION if body.startswith(self.address):
                self._put(Function.ADDRESS_RESOLUTION_ACK, station, _native(body[_VIRTUAL:]))
            case Function.VIRTUAL_ADDRESS_RESOLUTION:
                self._put(Function.VIRTUAL_ADDRESS_RESOLUTION_ACK, station, sender)
            case Function.ADDRESS_RESOLUTION_ACK | Function.VIRTUAL_ADDRESS_RESOLUTION_ACK:
                self._learn(station, sender)
            case _ if function in _REFUSALS:
                self._put(Function.RESULT, _REFUSALS[function].to_bytes(2), sender)
            case _ if function > Function.FORWARDED_NPDU:
                raise Dropped(MALFORMED)

    def _learn(self, station: bytes, address: UdpAddress) -> None:
        self.neighbors.pop(station, None)
        self.neighbors[station] = address
        if len(self.neighbors) > MAX_NEIGHBORS:
            del self.neighbors[next(iter(self.neighbors))]

    def _put(self, function: Function, body: bytes, destination: UdpAddress) -> None:
        self.outgoing.append((self.encode(function, body), destination))


def _native(octets: bytes) -> UdpAddress:
    if len(octets) < _NATIVE:
        raise Dropped(MALFORMED)
    host, port = IPv6Address(octets[:16]), int.from_bytes(octets[16:_NATIVE])
    if host.is_multicast or host.is_unspecified or port == 0:
        raise Dropped(MALFORMED)
    return str(host), port
