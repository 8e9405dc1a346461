"""UDP ports: who is bound where, and so who gets a datagram."""

import errno
from dataclasses import dataclass, field
from itertools import chain
from random import Random

from aiolobac.ipv6.addressing import ALL_NODES, UNSPECIFIED, is_multicast

EPHEMERAL_PORTS = range(49152, 65536)
COMPRESSIBLE_PORTS = range(0xF0B0, 0xF0C0)
"""These sixteen shrink to four bits (RFC 6282 section 4.3.1), so services pick them."""


@dataclass(eq=False, slots=True)
class Binding:
    address: bytes
    port: int
    remote: tuple[bytes, int] | None = None
    """The only peer, if the socket is connected."""
    groups: set[bytes] = field(default_factory=set)

    def matches(self, local: bytes, remote: bytes, remote_port: int) -> bool:
        if self.remote not in (None, (remote, remote_port)):
            return False
        if self.address != UNSPECIFIED:
            return local == self.address
        return not is_multicast(local) or local == ALL_NODES or local in self.groups


class PortTable:
    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._bindings: dict[int, list[Binding]] = {}

    def bind(self, address: bytes, port: int, remote: tuple[bytes, int] | None = None) -> Binding:
        """Claim a port, or an ephemeral one for port 0."""
        binding = Binding(address, port or self._free_port(), remote)
        for other in self._bindings.get(binding.port, ()):
            if address == other.address or UNSPECIFIED in (address, other.address):
                raise OSError(errno.EADDRINUSE, f"UDP port {port} is in use on this node")
        self._bindings.setdefault(binding.port, []).append(binding)
        return binding

    def release(self, binding: Binding) -> None:
        self._bindings[binding.port].remove(binding)
        if not self._bindings[binding.port]:
            del self._bindings[binding.port]

    def find(self, local: bytes, port: int, remote: bytes, remote_port: int) -> Binding | None:
        for binding in self._bindings.get(port, ()):
            if binding.matches(local, remote, remote_port):
                return binding
        return None

    def _free_port(self) -> int:
        start = self._rng.randrange(len(EPHEMERAL_PORTS))
        for port in chain(EPHEMERAL_PORTS[start:], EPHEMERAL_PORTS[:start]):
            if port not in self._bindings and port not in COMPRESSIBLE_PORTS:
                return port
        raise OSError(errno.EADDRINUSE, "every ephemeral UDP port is in use")
