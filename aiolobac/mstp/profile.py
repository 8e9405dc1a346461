"""How MS/TP addresses appear in IPv6 (RFC 8163 sections 6 and 8 to 10)."""

from dataclasses import dataclass

from aiolobac.lowpan.link import SHORT_IID_PREFIX
from aiolobac.mstp.frames import BROADCAST

_IID_PREFIX = SHORT_IID_PREFIX + b"\0"
_BROADCAST = bytes([BROADCAST])


def mac_iid(mac: int) -> bytes:
    """The MAC-address-derived interface identifier."""
    return _IID_PREFIX + bytes([mac])


@dataclass(frozen=True, slots=True)
class MstpProfile:
    """The `LinkProfile` of one station."""

    mac: int
    mtu: int = 1500

    @property
    def address(self) -> bytes:
        return bytes([self.mac])

    @property
    def eui64(self) -> bytes:
        # MS/TP has no EUI-64, so use the one whose modified form is our identifier.
        return b"\x02" + mac_iid(self.mac)[1:]

    def iid(self, address: bytes) -> bytes:
        return _IID_PREFIX + address

    def address_of(self, iid: bytes) -> bytes | None:
        return iid[7:] if iid[:7] == _IID_PREFIX and iid[7] != BROADCAST else None

    def multicast(self, group: bytes) -> bytes:
        return _BROADCAST

    def is_multicast(self, address: bytes) -> bool:
        return address == _BROADCAST

    def encode_option(self, address: bytes) -> bytes:
        return b"\0" + address + bytes(4)

    def decode_option(self, body: bytes) -> bytes | None:
        return body[1:2] if len(body) == 6 and body[0] == 0 and body[1] != BROADCAST else None
