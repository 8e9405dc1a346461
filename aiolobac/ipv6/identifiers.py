"""Interface identifiers for addresses beyond the link (RFC 7217, RFC 8981)."""

import hmac
from collections.abc import Iterator
from itertools import count
from random import Random

from aiolobac.ipv6.parameters import Parameters
from aiolobac.lowpan.link import SHORT_IID_PREFIX, LinkProfile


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
