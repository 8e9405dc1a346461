"""Finding the trunk's CoAP servers, and what that costs."""

import asyncio
from contextlib import AsyncExitStack
from ipaddress import IPv6Address

from aiolobac.border.lan.coap_servers import CoapServers
from aiolobac.border.lan.names import StationRecord, _services
from aiolobac.ipv6.wire.udp import UdpMessage
from tests.border.trunk import serve_coap
from tests.ipv6.conftest import segment
from tests.support.segment import now

__all__ = ["segment"]


async def test_servers_are_found_early_or_late_and_lost_again_for_a_few_pings(segment):
    stack = AsyncExitStack()
    router = await segment.router()
    early, late, never = hosts = [await segment.host(mac) for mac in (2, 3, 4)]
    servers = CoapServers(router, lambda: None)
    servers.set_hosts(addresses := [host.addresses[1] for host in hosts])
    finding = asyncio.create_task(servers.run())

    async def found_after(seconds):
        await asyncio.sleep(seconds)
        return [address in servers for address in addresses]

    await serve_coap(stack, early)
    assert await found_after(1) == [True, False, False]
    await asyncio.sleep(1000)
    await serve_coap(stack, late)
    assert await found_after(601) == [True, True, False]
    segment.power_off(early.mac)
    assert await found_after(330) == [False, True, False]

    started = now()
    await asyncio.sleep(3600)
    pings = [sent.receiver for sent in segment.sent(UdpMessage, by=1, since=started)]
    assert pings.count(late.mac) in (11, 12)
    assert pings.count(never.mac) in (5, 6)
    finding.cancel()
    await stack.aclose()


def test_no_txt_record_is_empty():
    """RFC 6763 section 6.1 demands at least one string, which may have no characters."""
    services = _services("plant-4", StationRecord(IPv6Address("fd00:b::4"), is_server=True))
    assert [service.dns_text().text for service in services.values()] == [b"\0", b"\0"]
