"""Frame delivery in a link-layer mesh (RFC 4944 section 11)."""

from collections.abc import Mapping
from dataclasses import replace

from aiolobac.ieee802154.frames import BROADCAST
from aiolobac.ieee802154.profile import is_multicast
from aiolobac.lowpan.dispatch import HeaderStack, MeshHeader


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
