"""Frame delivery in a link-layer mesh (RFC 4944 section 11)."""

from collections.abc import Mapping
from dataclasses import replace

from aiolobac.drops import Dropped
from aiolobac.ieee802154.frames import BROADCAST
from aiolobac.ieee802154.profile import is_multicast
from aiolobac.lowpan.dispatch import HeaderStack, MeshHeader

FLOOD_MEMORY = 128
"""Flooded frames remembered: half of the sequence numbers, so that one is forgotten before
it comes round again."""
FLOOD_LIFETIME = 30.0


class Mesh:
    """Chooses next hops from a fixed table. A destination without an entry is a neighbour."""

    def __init__(
        self, address: bytes, next_hops: Mapping[bytes, bytes], hops: int, first_sequence: int
    ) -> None:
        self._address = address
        self._next_hops = next_hops
        self._hops = hops
        self._sequence = first_sequence

    def next_hop(self, destination: bytes) -> bytes:
        if is_multicast(destination):
            return BROADCAST
        return self._next_hops.get(destination, destination)

    def overhead(self, destination: bytes) -> int:
        """The octets that `originate` adds."""
        header = MeshHeader(self._address, destination, self._hops)
        return len(HeaderStack(b"", header, 0 if is_multicast(destination) else None).encode())

    def originate(self, stack: HeaderStack, destination: bytes) -> HeaderStack:
        stack = replace(stack, mesh=MeshHeader(self._address, destination, self._hops))
        if not is_multicast(destination):
            return stack
        # Each fragment is numbered, since forwarders know nothing of fragments.
        self._sequence = (self._sequence + 1) % 256
        return replace(stack, broadcast_sequence=self._sequence)


class FloodFilter:
    """Suppresses the copies of a flooded frame (RFC 4944 section 11.1)."""

    def __init__(self) -> None:
        self._expiries: dict[tuple[bytes, HeaderStack], float] = {}  # Oldest first.

    def check(self, originator: bytes, stack: HeaderStack, now: float) -> None:
        """Raise `Dropped` if this frame has been seen."""
        # Content is in the key: an originator may restart, or number all fragments alike.
        key = originator, replace(stack, mesh=None)
        if self._expiries.get(key, now) > now:
            raise Dropped("mesh_duplicate")
        self._expiries.pop(key, None)
        self._expiries[key] = now + FLOOD_LIFETIME
        if len(self._expiries) > FLOOD_MEMORY:
            del self._expiries[next(iter(self._expiries))]
