"""What can be told from an address alone (RFC 4291).

The stack keeps addresses as 16 packed octets, which hash and compare far faster than
`IPv6Address` does.
"""

from ipaddress import IPv6Address, IPv6Network

UNSPECIFIED = bytes(16)
LOOPBACK = IPv6Address("::1").packed
ALL_NODES = IPv6Address("ff02::1").packed
ALL_ROUTERS = IPv6Address("ff02::2").packed

LINK_LOCAL_PREFIX = IPv6Address("fe80::").packed[:8]
SOLICITED_NODE_PREFIX = IPv6Address("ff02::1:ff00:0").packed[:13]

LINK_SCOPE, GLOBAL_SCOPE = 2, 14


def is_multicast(address: bytes) -> bool:
    return address[0] == 0xFF


def is_link_local(address: bytes) -> bool:
    return address[0] == 0xFE and address[1] & 0xC0 == 0x80


def is_routable(address: bytes) -> bool:
    """Whether this is a unicast address that means something beyond its link."""
    return scope(address) == GLOBAL_SCOPE and address != UNSPECIFIED and not is_multicast(address)


def scope(address: bytes) -> int:
    if is_multicast(address):
        return address[1] & 0x0F
    if address == LOOPBACK:
        return LINK_SCOPE - 1
    return LINK_SCOPE if is_link_local(address) else GLOBAL_SCOPE


def solicited_node(address: bytes) -> bytes:
    return SOLICITED_NODE_PREFIX + address[13:]


def link_local_of_eui64(eui64: bytes) -> bytes:
    return LINK_LOCAL_PREFIX + bytes([eui64[0] ^ 0x02]) + eui64[1:8]


def common_prefix_length(first: bytes, second: bytes) -> int:
    return 128 - (int.from_bytes(first) ^ int.from_bytes(second)).bit_length()


def in_network(address: bytes, network: IPv6Network) -> bool:
    return common_prefix_length(address, network.network_address.packed) >= network.prefixlen


def prefix_of(network: IPv6Network) -> bytes:
    """The eight octets that every address of a /64 starts with."""
    return network.network_address.packed[:8]


def text(address: bytes) -> str:
    return str(IPv6Address(address))
