"""Addresses as the `socket` module writes them, to and from the stack's packed form."""

import errno
import operator
import os
import socket
from functools import lru_cache
from ipaddress import IPv6Address
from typing import Any, TypeAlias

from aiolobac.ipv6.addressing import LOOPBACK, UNSPECIFIED

Host: TypeAlias = str | IPv6Address
Address: TypeAlias = tuple[Host, int] | tuple[Host, int, int, int]
SocketAddress: TypeAlias = tuple[str, int, int, int]


def pack_host(host: Host) -> bytes:
    """A node has one link, so a `%zone` says nothing and is ignored."""
    if isinstance(host, IPv6Address):
        return host.packed
    if not isinstance(host, str):
        raise TypeError(f"a host is a str or an IPv6Address, not {host!r}")
    return _pack_text(host)


def pack_address(address: Address) -> tuple[bytes, int]:
    if not isinstance(address, tuple) or not 2 <= len(address) <= 4:
        raise TypeError(f"an address is (host, port[, flowinfo, scope_id]), not {address!r}")
    port = operator.index(address[1])
    if not 0 <= port <= 0xFFFF:
        raise ValueError(f"a port is 0 to 65535, not {port}")
    return pack_host(address[0]), port


def pack_remote(address: Address) -> tuple[bytes, int]:
    host, port = pack_address(address)
    if host == UNSPECIFIED or not port:
        raise OSError(errno.EINVAL, f"cannot send to {address!r}")
    return host, port


def unpack_address(host: bytes, port: int) -> SocketAddress:
    return _unpack_host(host), port, 0, 0


def socket_error(number: int, host: bytes, port: int | None = None) -> OSError:
    remote = _unpack_host(host) if port is None else f"[{_unpack_host(host)}]:{port}"
    return OSError(number, f"{os.strerror(number)}: {remote}")


# `ipaddress` is slower than all the rest of a datagram's way, and a program has few peers.
@lru_cache(maxsize=256)
def _pack_text(host: str) -> bytes:
    if host in ("", "localhost"):
        return LOOPBACK if host else UNSPECIFIED
    try:
        return IPv6Address(host.partition("%")[0]).packed
    except ValueError:
        raise ValueError(f"{host!r} is not an IPv6 address, and names are not resolved") from None


@lru_cache(maxsize=256)
def _unpack_host(host: bytes) -> str:
    return str(IPv6Address(host))


def resolve(address: Any, flags: int) -> Address:
    """Read what the event loop would hand to `getaddrinfo`: either part may be text or None."""
    if not isinstance(address, tuple) or len(address) < 2:
        raise TypeError(f"an address is (host, port), not {address!r}")
    host, port = (part.decode() if isinstance(part, bytes) else part for part in address[:2])
    if host is None:
        host = "::" if flags & socket.AI_PASSIVE else "::1"
    if isinstance(port, str) and port and not port.isdecimal():
        try:
            port = socket.getservbyname(port, "udp")
        except OSError:
            raise socket.gaierror(socket.EAI_SERVICE, f"no UDP service is named {port!r}") from None
    return host, int(port or 0) if isinstance(port, str | None) else port
