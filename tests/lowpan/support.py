"""Builders of packets for the compression tests."""

from ipaddress import IPv6Address, IPv6Network

from aiolobac.base.inet import checksum
from aiolobac.lowpan.context import Context

ONE, TWO = "fe80::ff:fe00:1", "fe80::ff:fe00:2"


def packed(address):
    return IPv6Address(address).packed


def table(*prefixes):
    return {number: Context(IPv6Network(prefix)) for number, prefix in enumerate(prefixes)}


def case_contexts(case):
    frozen = case.get("decompress_only_contexts", [])
    return {
        int(number): Context(IPv6Network(prefix), compress=int(number) not in frozen)
        for number, prefix in case["contexts"].items()
    }


def ipv6(next_header, payload, source=ONE, destination=TWO, *, hops=64, traffic=0, flow=0):
    first = (6 << 28 | traffic << 20 | flow).to_bytes(4) + len(payload).to_bytes(2)
    return first + bytes([next_header, hops]) + packed(source) + packed(destination) + payload


def udp_message(data, source=ONE, destination=TWO, ports=(40000, 40001)):
    header = b"".join(value.to_bytes(2) for value in (*ports, 8 + len(data)))
    value = checksum(packed(source), packed(destination), 17, header + bytes(2) + data)
    return header + (value or 0xFFFF).to_bytes(2) + data


def udp(data=b"data", source=ONE, destination=TWO, ports=(40000, 40001), **fields):
    return ipv6(17, udp_message(data, source, destination, ports), source, destination, **fields)


def echo(data=b"data", source=ONE, destination=TWO, **fields):
    body = b"\0\1\0\1" + data
    value = checksum(packed(source), packed(destination), 58, b"\x80\0\0\0" + body)
    return ipv6(58, b"\x80\0" + value.to_bytes(2) + body, source, destination, **fields)


def extension(next_header, body):
    assert len(body) % 8 == 6
    return bytes([next_header, len(body) // 8]) + body
