"""`zep://HOST:PORT`: IEEE 802.15.4 frames over UDP, to a dispatcher or a peer, or as a hub."""

import asyncio
import errno
import socket
import time
from dataclasses import dataclass
from typing import Any, cast
from urllib.parse import parse_qsl, urlsplit

from aiolobac.link.transport import Connector, Dropped, PortError, PortRequest, SettingsError
from aiolobac_transports.zep_codec import DEFAULT_PORT, unwrap, wrap

DEFAULT_CHANNEL = 26
MAX_HUB_PEERS = 64
"""A hub forgets the peer that has been silent longest to make room for another."""

_USAGE = "zep://HOST[:PORT] with the options channel=N and either local=PORT or hub"


class ZepConnector(Connector[asyncio.DatagramProtocol]):
    link = "ieee802154"

    async def connect(
        self, request: PortRequest, protocol: asyncio.DatagramProtocol
    ) -> asyncio.BaseTransport:
        target = _Target.parse(request.url)
        loop = asyncio.get_running_loop()
        port = _ZepPort(protocol, target)
        try:
            found = await loop.getaddrinfo(target.host, target.port, type=socket.SOCK_DGRAM)
            family, *_, address = found[0]
            sock = _open_socket(family, address, target)
        except OSError as error:
            in_use = error.errno == errno.EADDRINUSE  # which Windows does not say in those words
            cause = "the address is in use" if in_use else error.strerror or error
            raise PortError(f"cannot open {request.url}: {cause}") from error
        await loop.create_datagram_endpoint(lambda: port, sock=sock)
        return port


@dataclass(frozen=True, slots=True)
class _Target:
    host: str
    port: int
    channel: int
    local_port: int | None
    hub: bool

    @classmethod
    def parse(cls, url: str) -> "_Target":
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, DEFAULT_PORT if parts.port is None else parts.port
            if not host or parts.path.strip("/") or parts.fragment or "@" in parts.netloc:
                raise ValueError("it must name a host and nothing else")
            host.encode("idna")  # Fails now for a name that the resolver would choke on.
            options = dict(parse_qsl(parts.query, keep_blank_values=True))
            channel = _number("channel", options.pop("channel", DEFAULT_CHANNEL), 0, 26)
            hub = options.pop("hub", None)
            local = options.pop("local", None)
            if options:
                raise ValueError(f"unknown option {min(options)!r}")
            if hub is not None and (hub or local is not None):
                raise ValueError("hub takes no value and no local port")
            local_port = None if local is None else _number("local", local, 1, 65535)
            return cls(host, _number("the port", port, 1, 65535), channel, local_port, hub == "")
        except ValueError as error:
            raise SettingsError(f"{url}: {error}; the form is {_USAGE}") from None


def _number(name: str, value: str | int, low: int, high: int) -> int:
    if not str(value).isdecimal() or not low <= int(value) <= high:
        raise ValueError(f"{name} must be {low} to {high}")
    return int(value)


def _open_socket(family: int, address: Any, target: _Target) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        if target.hub:
            sock.bind(address)
        else:
            if target.local_port is not None:
                sock.bind(("", target.local_port))
            sock.connect(address)  # From here on, only that peer's datagrams arrive.
    except OSError:
        sock.close()
        raise
    return sock


class _ZepPort(asyncio.DatagramTransport, asyncio.DatagramProtocol):
    """Unwraps ZEP. The link sees it as a transport, and the UDP socket sees it as a protocol."""

    _socket: asyncio.DatagramTransport

    def __init__(self, protocol: asyncio.DatagramProtocol, target: _Target) -> None:
        super().__init__()
        self._protocol = protocol
        self._target = target
        self._sequence = 0
        self._blocked = False
        self._peers: dict[Any, None] = {} if target.hub else {None: None}
        """Destinations, least recently heard first. None stands for a connected socket's peer."""

    def sendto(self, data: bytes | bytearray | memoryview, addr: Any = None) -> None:
        self._sequence += 1
        datagram = wrap(
            bytes(data),
            channel=self._target.channel,
            device=self.get_extra_info("sockname")[1],
            sequence=self._sequence,
            unix_time=time.time(),
        )
        self._send(datagram, list(self._peers))

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._socket.get_extra_info(name, default)

    def is_closing(self) -> bool:
        return self._socket.is_closing()

    def close(self) -> None:
        self._socket.close()

    def abort(self) -> None:
        self._socket.abort()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.DatagramTransport, transport)
        self._protocol.connection_made(self)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        try:
            heard = unwrap(data)
        except Dropped as dropped:
            self._protocol.error_received(dropped)
            return
        if self._target.hub:
            self._peers.pop(addr, None)
            if heard:
                self._send(data, list(self._peers))
            self._peers[addr] = None
            if len(self._peers) > MAX_HUB_PEERS:
                del self._peers[next(iter(self._peers))]
        if heard and heard.channel != self._target.channel:
            self._protocol.error_received(Dropped("zep_other_channel"))
        elif heard:
            self._protocol.datagram_received(heard.frame, addr)

    def error_received(self, exc: Exception) -> None:
        # Windows tells even an unconnected socket that a peer has gone, which is no fault.
        if not (self._target.hub and isinstance(exc, ConnectionError)):
            self._protocol.error_received(exc)

    def connection_lost(self, exc: Exception | None) -> None:
        self._protocol.connection_lost(exc)

    def pause_writing(self) -> None:
        self._blocked = True

    def resume_writing(self) -> None:
        self._blocked = False

    def _send(self, datagram: bytes, peers: list[Any]) -> None:
        if self._blocked:
            self._protocol.error_received(Dropped("zep_socket_full"))
            return
        for peer in peers:
            self._socket.sendto(datagram, peer)
