"""The collector for programs."""

import asyncio
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

from prometheus_client import CollectorRegistry, generate_latest

from aiolobac import RingStatistics, Statistics, open_lobac
from aiolobac.metrics import NodeCollector, collector
from tests.support import needs


def registry_of(nodes):
    registry = CollectorRegistry(auto_describe=True)
    registry.register(NodeCollector(nodes))
    return registry


async def test_the_values_are_the_nodes_and_promtool_accepts_them(lobac_node):
    router = await lobac_node(1, max_master=2, router="fd00:b::/64")
    host = await lobac_node(2, max_master=2)
    await router.ping(await host.wait_address())
    host.udp().sendto_nowait(b"", (router.link_local, 9))
    await asyncio.sleep(1)
    registry = registry_of({"router": router, 'a "host"\n': host})

    def value(name, **labels):
        return registry.get_sample_value(f"aiolobac_{name}", {"node": "router", **labels})

    statistics = router.statistics()
    ((reason, count),) = statistics.drops.items()
    assert value("drops_total", reason=reason) == count == 1
    assert value("healthy") == value("registered_addresses") == value("ring_stations") == 1
    assert value("ring_state", state="joined") == 1
    assert value("ring_rotation_seconds") == statistics.ring.rotation
    for record, kind in (statistics, Statistics), (statistics.ring, RingStatistics):
        for field in fields(kind):
            if field.type is int and field.name not in ("backlog", "noise_octets"):
                assert value(f"{field.name}_total") == getattr(record, field.name)
    text = generate_latest(registry)
    assert b"fd00" not in text
    check = [needs.program("promtool"), "check", "metrics"]
    result = subprocess.run(check, input=text, capture_output=True)
    assert (result.returncode, result.stdout + result.stderr) == (0, b"")


async def test_health_follows_the_ring(lobac_bus, lobac_pair):
    registry = registry_of(lobac_pair[1])
    assert registry.get_sample_value("aiolobac_healthy") == 1
    lobac_bus.mute(2)
    await asyncio.sleep(10)
    assert registry.get_sample_value("aiolobac_healthy") == 0


async def test_another_thread_reads_on_the_loop_or_not_at_all(lobac_pair, monkeypatch):
    registry = registry_of(lobac_pair[0])
    with ThreadPoolExecutor() as threads:
        scrape = threads.submit(generate_latest, registry)
        while not scrape.done():
            await asyncio.sleep(0)
        assert b"\naiolobac_healthy 1.0\n" in scrape.result()
        monkeypatch.setattr(collector, "READ_TIMEOUT", 0.01)
        blocked = threads.submit(generate_latest, registry).result()
    assert blocked.splitlines()[2:] == [b"aiolobac_healthy 0.0"]


async def test_a_closed_node_is_unhealthy(lobac_bus):
    async with open_lobac(lobac_bus, mac=1) as node:
        registry = registry_of(node)
        await node.wait_joined()
    assert registry.get_sample_value("aiolobac_healthy") == 0
