"""Our own addresses: how they are made (RFC 7217, RFC 8981), and which is a source (RFC 6724)."""

import errno
import hmac
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from math import inf
from random import Random

from aiolobac.ipv6.addressing import (
    ALL_NODES,
    LOOPBACK,
    SOLICITED_NODE_PREFIX,
    common_prefix_length,
    scope,
    solicited_node,
    text,
)
from aiolobac.ipv6.clock import Clock
from aiolobac.ipv6.parameters import Parameters
from aiolobac.lowpan.link import SHORT_IID_PREFIX, LinkProfile


@dataclass(eq=False, slots=True)
class OwnAddress:
    address: bytes
    usable: bool = False
    """False until a router has registered it, or duplicate detection has passed."""
    temporary: bool = False
    preferred_until: float = inf
    valid_until: float = inf


class AddressTable:
    def __init__(self, clock: Clock, link_local: bytes) -> None:
        self._clock = clock
        self.link_local = link_local
        # The link address is unique, so the address made from it needs no duplicate detection.
        self._entries = {link_local: OwnAddress(link_local, usable=True)}
        self._groups = Counter([ALL_NODES])

    def __iter__(self) -> Iterator[OwnAddress]:
        return iter(list(self._entries.values()))

    def get(self, address: bytes) -> OwnAddress | None:
        return self._entries.get(address)

    def add(self, entry: OwnAddress) -> None:
        self._entries[entry.address] = entry

    def remove(self, entry: OwnAddress) -> None:
        del self._entries[entry.address]

    def is_usable(self, address: bytes) -> bool:
        entry = self._entries.get(address)
        return entry.usable if entry else address == LOOPBACK

    def is_preferred(self, entry: OwnAddress) -> bool:
        return entry.preferred_until > self._clock.now

    def usable(self) -> list[OwnAddress]:
        """The link-local address, then the preferred ones, then the deprecated ones."""
        entries = [entry for entry in self._entries.values() if entry.usable]
        return sorted(entries, key=lambda entry: (not self.is_preferred(entry), entry.temporary))

    def join(self, group: bytes) -> None:
        self._groups[group] += 1

    def leave(self, group: bytes) -> None:
        self._groups -= Counter([group])

    def is_member(self, group: bytes) -> bool:
        if group in self._groups:
            return True
        return group.startswith(SOLICITED_NODE_PREFIX) and group in map(
            solicited_node, self._entries
        )

    def select_source(self, destination: bytes) -> bytes:
        if self.is_usable(destination):
            return destination
        if scope(destination) <= scope(self.link_local):
            return self.link_local

        def rank(entry: OwnAddress) -> tuple[int, ...]:
            return (
                scope(entry.address),  # rule 2
                self.is_preferred(entry),  # rule 3
                _label(entry.address) == _label(destination),  # rule 6
                entry.temporary,  # rule 7
                min(64, common_prefix_length(entry.address, destination)),  # rule 8
            )

        return max(self.usable(), key=rank).address

    def check_source(self, address: bytes) -> None:
        if not self.is_usable(address):
            message = f"{text(address)} is not a usable address of this node"
            raise OSError(errno.EADDRNOTAVAIL, message)


def stable_addresses(
    prefix: bytes, profile: LinkProfile, parameters: Parameters
) -> Iterator[bytes]:
    """Our address under a /64, then those to fall back on after each duplicate."""
    if parameters.mac_derived:
        yield prefix + profile.iid(profile.address)
    for dad_counter in count():
        # Changing this message would renumber every installed node.
        message = prefix + profile.address + dad_counter.to_bytes(2)
        iid = hmac.digest(parameters.secret(), message, "sha256")[-8:]
        if not _is_reserved(iid):
            yield prefix + iid


def temporary_address(prefix: bytes, rng: Random) -> bytes:
    while _is_reserved(iid := rng.randbytes(8)):
        pass
    return prefix + iid


def _is_reserved(iid: bytes) -> bool:
    """The identifiers of RFC 5453, and those that stand for a link address."""
    anycast = not any(iid) or 0xFDFF_FFFF_FFFF_FF80 <= int.from_bytes(iid) <= 0xFDFF_FFFF_FFFF_FFFF
    return anycast or iid.startswith((b"\x02\x00\x5e\xff\xfe", SHORT_IID_PREFIX))


def _label(address: bytes) -> int:
    """The default policy table of RFC 6724 section 2.1, without the transition prefixes."""
    return 13 if address[0] & 0xFE == 0xFC else 1
