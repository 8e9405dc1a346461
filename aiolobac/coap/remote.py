"""A peer's address, in the form that aiocoap asks for."""

from dataclasses import dataclass, field, replace
from math import inf

from aiocoap import interfaces
from aiocoap.numbers.constants import COAP_PORT, MAX_REGULAR_BLOCK_SIZE_EXP
from aiocoap.util import hostportjoin

ALL_COAP_NODES = "ff02::fd", "ff05::fd"


@dataclass(unsafe_hash=True, repr=False)
class Remote(interfaces.EndpointAddress):  # type: ignore[misc]
    """Two of these are equal if the peer is the same. Our own address is left out of that,
    because it is not known yet when a request is sent.
    """

    host: str
    port: int
    local_port: int = field(compare=False)
    local_host: str = field(default="::", compare=False)
    maximum_block_size_exp: int = field(default=MAX_REGULAR_BLOCK_SIZE_EXP, compare=False)
    received_at: float = field(default=inf, compare=False)
    """For a message from this peer: the earliest time at which it can have arrived."""

    scheme = "coap"

    def __repr__(self) -> str:
        return f"<[{self.host}]:{self.port}>"

    @property
    def hostinfo(self) -> str:
        return _authority(self.host, self.port)

    @property
    def hostinfo_local(self) -> str:
        return _authority(self.local_host, self.local_port)

    @property
    def uri_base(self) -> str:
        return f"coap://{self.hostinfo}"

    @property
    def uri_base_local(self) -> str:
        return f"coap://{self.hostinfo_local}"

    @property
    def is_multicast(self) -> bool:
        return _is_group(self.host)

    @property
    def is_multicast_locally(self) -> bool:
        return _is_group(self.local_host)

    @property
    def blockwise_key(self) -> tuple[str, int]:
        return self.host, self.port

    def as_response_address(self) -> "Remote":
        return replace(self, local_host="::") if self.is_multicast_locally else self


def _authority(host: str, port: int) -> str:
    return str(hostportjoin(host, None if port == COAP_PORT else port))


def _is_group(host: str) -> bool:
    return host.startswith("ff") and host.index(":") == 4
