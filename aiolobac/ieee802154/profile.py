"""How IEEE 802.15.4 addresses appear in IPv6 (RFC 4944 sections 6, 8, 9 and 12)."""

from dataclasses import dataclass

from aiolobac.base.inet import MIN_MTU
from aiolobac.ieee802154.frames import BROADCAST
from aiolobac.lowpan.link import SHORT_IID_PREFIX

_MULTICAST_BITS = 0b100


def iid_of(address: bytes) -> bytes:
    """A short address takes the form of RFC 6282 section 3.2.2, which leaves out the PAN."""
    return SHORT_IID_PREFIX + address if len(address) == 2 else _flip_universal_bit(address)


def eui64_of(iid: bytes) -> bytes:
    return _flip_universal_bit(iid)


def is_multicast(address: bytes) -> bool:
    return address == BROADCAST or (len(address) == 2 and address[0] >> 5 == _MULTICAST_BITS)


@dataclass(frozen=True, slots=True)
class WpanProfile:
    """The `LinkProfile` of one device. It sends from its short address, if it has one."""

    eui64: bytes
    short_address: int | None = None
    mesh: bool = False

    @property
    def address(self) -> bytes:
        return self.eui64 if self.short_address is None else self.short_address.to_bytes(2)

    @property
    def mtu(self) -> int:
        return MIN_MTU

    def iid(self, address: bytes) -> bytes:
        return iid_of(address)

    def address_of(self, iid: bytes) -> bytes | None:
        # Link-local addresses are never resolved on this link (RFC 6775 section 5.6).
        address = iid[6:] if iid.startswith(SHORT_IID_PREFIX) else eui64_of(iid)
        return None if is_multicast(address) else address

    def multicast(self, group: bytes) -> bytes:
        if not self.mesh:
            return BROADCAST
        return bytes((_MULTICAST_BITS << 5 | group[14] & 0x1F, group[15]))

    def is_multicast(self, address: bytes) -> bool:
        return is_multicast(address)

    def encode_option(self, address: bytes) -> bytes:
        return address + bytes(-(2 + len(address)) % 8)

    def decode_option(self, body: bytes) -> bytes | None:
        address = {6: body[:2], 14: body[:8]}.get(len(body))
        return None if address is None or is_multicast(address) else address


def _flip_universal_bit(octets: bytes) -> bytes:
    return bytes([octets[0] ^ 0x02]) + octets[1:]
