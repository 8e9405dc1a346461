"""Which neighbours lay out a one-octet link address as RIOT does.

RFC 8163 section 8 puts it after a zero octet. RIOT puts it first, and takes the RFC's layout for
station 0. We accept RIOT's layout and answer such a neighbour in it. All others get the RFC's.
"""

from dataclasses import replace

from aiolobac.ipv6.wire.nd import NdMessage
from aiolobac.ipv6.wire.options import Option, SourceLinkAddress, TargetLinkAddress
from aiolobac.lowpan.link import LinkProfile

_STATION_0 = b"\0"
_BODY_SIZE = 6


class OptionLayouts:
    def __init__(self, profile: LinkProfile) -> None:
        self._profile = profile
        self.address_first: set[bytes] = set()
        """The stations that use RIOT's layout. There are at most 255."""
        self._seen: set[bytes] = set()

    def is_known(self, station: bytes) -> bool:
        return len(station) != 1 or station in self._seen

    def decode(self, body: bytes, station: bytes) -> bytes | None:
        """The link address in an option that `station` has sent, or None if it holds none."""
        address = self._profile.decode_option(body)
        if len(station) != 1 or station == _STATION_0 or self._profile.is_multicast(station):
            return address
        if address == station:
            self.address_first.discard(station)
        elif len(body) == _BODY_SIZE and body[:2] == station + b"\0":
            self.address_first.add(station)
        else:
            return address
        self._seen.add(station)
        return station

    def try_other(self, station: bytes) -> None:
        """Switch layouts for a silent station 0, whose own address looks the same in both."""
        if station == _STATION_0:
            self.address_first ^= {station}

    def forget(self, station: bytes) -> None:
        self.address_first.discard(station)
        self._seen.discard(station)

    def adapt(self, message: NdMessage, station: bytes) -> NdMessage:
        if station not in self.address_first:
            return message
        return replace(message, options=tuple(map(_put_address_first, message.options)))


def _put_address_first(option: Option) -> Option:
    if isinstance(option, SourceLinkAddress | TargetLinkAddress):
        return type(option)(option.body[1:] + b"\0")
    return option
