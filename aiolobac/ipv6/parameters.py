"""What a stack is given when it starts."""

from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv6Network
from typing import Protocol

from aiolobac.base.backlog import Backlog
from aiolobac.lowpan.link import LinkProfile


class LinkState(Protocol):
    """What the stack reads of its link. `aiolobac.link.interface.Link` explains each."""

    @property
    def profile(self) -> LinkProfile: ...

    @property
    def joined(self) -> bool: ...

    @property
    def backlog(self) -> Backlog: ...

    @property
    def round_trip(self) -> float: ...

    @property
    def stations(self) -> tuple[int, ...]: ...

    @property
    def octets_per_second(self) -> float: ...


@dataclass(frozen=True, slots=True, kw_only=True)
class RouterParameters:
    prefix: IPv6Network
    version: int
    """The first ABRO version. Hosts register again when it changes, so each start has its own."""
    max_registrations: int = 1024
    redirects: bool = True


@dataclass(frozen=True, slots=True, kw_only=True)
class Parameters:
    """`aiolobac.Settings` explains those that are settings too."""

    secret: Callable[[], bytes]
    """Gives the RFC 7217 key. It is not called until an address needs it."""
    router_discovery: bool = True
    autoconf: bool = True
    mac_derived: bool = False
    temporary: bool = False
    static_addresses: tuple[bytes, ...] = ()
    ghc: bool = False
    router: RouterParameters | None = None
