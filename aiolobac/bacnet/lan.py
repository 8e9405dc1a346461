"""The router's UDP sockets on the LAN, and the state of the interface under them."""

import asyncio
import errno
import socket
import struct
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address, IPv4Interface
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

MAX_DATAGRAM = 1507
"""A Forwarded-NPDU's header and the longest NPDU."""
BATCH = 2048
"""Datagrams read before the loop has a turn: more than the kernel holds for us."""
RECEIVE_BUFFER = 1 << 19
POLL_PERIOD = 0.25
_ALL_ONES = "255.255.255.255"
_SIOCGIFFLAGS, _IFF_RUNNING = 0x8913, 0x40

UdpAddress: TypeAlias = tuple[str, int]


class Received(NamedTuple):
    data: bytes
    sender: UdpAddress
    is_broadcast: bool
    time: float
    """When it came, or earlier if the program was blocked."""


class Lan(Protocol):
    """`UdpLan`, or a simulation's stand-in for it."""

    interface: IPv4Interface
    port: int

    async def listen(self, deliver: Callable[[Received], None]) -> None: ...

    def send(self, data: bytes, address: UdpAddress | None) -> None:
        """None is the subnet's broadcast address. Raises `OSError` if the host refuses."""

    def problem(self) -> str | None:
        """Why the LAN cannot be reached now, if it cannot."""

    def gateway(self) -> IPv4Address:
        """The host's default gateway on this subnet, or 0.0.0.0 if none is known."""


class UdpLan:
    """Bound when it is made: to the address given, and to the two broadcast addresses."""

    def __init__(self, interface: IPv4Interface, port: int) -> None:
        self.interface, self.port = interface, port
        self._address = str(interface.ip), port
        self._everyone: UdpAddress | None = None
        self._all_ones: socket.socket | None = None
        if interface.network.num_addresses > 2:
            self._everyone = str(interface.network.broadcast_address), port
        with ExitStack() as stack:
            self._sockets = [stack.enter_context(_bound(self._address, shared=False))]
            if self._everyone and sys.platform != "win32":  # there, the first hears broadcasts
                self._sockets.append(stack.enter_context(_bound(self._everyone, shared=True)))
                with suppress(OSError):  # only Linux allows this, and the router works without
                    self._all_ones = stack.enter_context(_bound((_ALL_ONES, port), shared=True))
                    self._sockets.append(self._all_ones)
            stack.pop_all()
        self._loop = asyncio.get_running_loop()
        self._transports: list[asyncio.BaseTransport] = []
        self._deliver: Callable[[Received], None] = lambda received: None
        self._emptied_at = self._loop.time()
        self._timer: asyncio.TimerHandle | None = None

    async def listen(self, deliver: Callable[[Received], None]) -> None:
        self._deliver = deliver
        for sock in self._sockets:
            transport, _ = await self._loop.create_datagram_endpoint(
                lambda sock=sock: _Reader(self._read, sock),  # type: ignore[misc]
                sock=sock,
            )
            self._transports.append(transport)
        self._poll()

    def send(self, data: bytes, address: UdpAddress | None) -> None:
        if (address := address or self._everyone) is not None:
            self._sockets[0].sendto(data, address)

    def problem(self) -> str | None:
        """Sockets outlive their address without an error, and work again when it returns."""
        address = self.interface.ip
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            try:
                probe.bind((str(address), 0))
            except OSError:
                return f"this host no longer has the address {address}"
            try:
                if self._everyone is not None:  # connecting sends nothing
                    probe.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
                    probe.setsockopt(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
                    probe.connect(self._everyone)
            except OSError:
                return f"the interface of {address} is down"
            names = [r.name for r in _routes() if r.network == self.interface.network.with_netmask]
            if names and not any(_has_carrier(probe, name) for name in names):
                return f"{names[0]}, the interface of {address}, has no link: check its cable"
        return None

    def gateway(self) -> IPv4Address:
        defaults = (route.gateway for route in _routes() if route.network == "0.0.0.0/0.0.0.0")
        return next((each for each in defaults if each in self.interface.network), IPv4Address(0))

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        for transport in self._transports:
            transport.close()
        for sock in self._sockets[len(self._transports) :]:
            sock.close()

    def _poll(self) -> None:
        """Datagrams carry no time. What we find after a long pause may be as old as the pause."""
        started = self._loop.time()
        for sock in self._sockets:
            self._read(sock, None)
        self._emptied_at = started
        self._timer = self._loop.call_later(POLL_PERIOD, self._poll)

    def _read(self, sock: socket.socket, first: tuple[bytes, UdpAddress] | None) -> None:
        """The loop reads one datagram a turn, so in a flood the kernel would drop anybody's."""
        for _ in range(BATCH):
            try:
                data, sender = first or sock.recvfrom(MAX_DATAGRAM + 1)
            except OSError:  # nothing more, or an ICMP error about a datagram of ours
                return
            first, now = None, self._loop.time()
            if sender == self._address:  # our own broadcast
                continue
            # That socket hears every interface. IP routers do not pass such a broadcast on, so
            # the sender's subnet tells us whether it came by ours.
            if sock is self._all_ones and IPv4Address(sender[0]) not in self.interface.network:
                continue
            came = now if now - self._emptied_at < 2 * POLL_PERIOD else self._emptied_at
            self._deliver(Received(data, sender, sock is not self._sockets[0], came))


class _Reader(asyncio.DatagramProtocol):
    def __init__(self, read: Callable[[socket.socket, Any], None], sock: socket.socket) -> None:
        self._read, self._sock = read, sock

    def datagram_received(self, data: bytes, sender: Any) -> None:
        self._read(self._sock, (data, sender))


class _HostRoute(NamedTuple):
    name: str
    network: str
    gateway: IPv4Address


def _routes() -> list[_HostRoute]:
    """Linux's main routing table. Elsewhere it is empty."""

    def address(field: str) -> IPv4Address:
        return IPv4Address(int(field, 16).to_bytes(4, sys.byteorder))

    try:
        rows = [line.split() for line in Path("/proc/net/route").read_text().splitlines()[1:]]
    except OSError:
        return []
    return [_HostRoute(r[0], f"{address(r[1])}/{address(r[7])}", address(r[2])) for r in rows]


def _has_carrier(sock: socket.socket, name: str) -> bool:
    import fcntl  # which Windows lacks

    try:
        answer = fcntl.ioctl(sock, _SIOCGIFFLAGS, struct.pack("16s24x", name.encode()))
    except OSError:  # a route that belongs to no interface
        return True
    return bool(struct.unpack_from("H", answer, 16)[0] & _IFF_RUNNING)


def _bound(address: UdpAddress, *, shared: bool) -> socket.socket:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
        if shared:  # with this host's other BACnet programs, which set either option
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        sock.bind(address)
    except OSError as error:
        sock.close()
        reason = error.strerror
        if error.errno == errno.EADDRINUSE:
            reason = "another program has that port"
        elif error.errno == errno.EADDRNOTAVAIL:
            reason = "check the prefix length" if shared else "this host does not have that address"
        raise OSError(
            error.errno, f"cannot listen on {address[0]}:{address[1]}: {reason}"
        ) from None
    return sock
