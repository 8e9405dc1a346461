"""The collector, which reads nodes on their event loop from whichever thread asks."""

import asyncio
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from contextlib import suppress

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from aiolobac.link.health import Figure
from aiolobac.metrics.figures import HEALTHY, figures_of
from aiolobac.node.node import Node

READ_TIMEOUT = 2.0
"""Seconds that a scrape from another thread waits for the loop."""


class NodeCollector(Collector):
    """Give it to a registry's `register`. Make it on the event loop of its nodes.

    For several nodes pass a mapping, whose keys become the label `node`.
    """

    def __init__(self, nodes: Node | Mapping[str, Node]) -> None:
        self._loop = asyncio.get_running_loop()
        self._nodes: list[tuple[dict[str, str], Node]] = (
            [({"node": str(name)}, node) for name, node in nodes.items()]
            if isinstance(nodes, Mapping)
            else [({}, nodes)]
        )

    def collect(self) -> Iterable[Metric]:
        families: dict[str, Metric] = {}
        for (labels, _), figures in zip(self._nodes, self._read_on_the_loop(), strict=True):
            for figure in figures:
                name = f"aiolobac_{figure.name}"
                kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
                family = families.setdefault(name, kind(name, figure.help))
                family.add_sample(name, {**labels, **figure.labels}, figure.value)
        return list(families.values())

    def _read_on_the_loop(self) -> list[list[Figure]]:
        with suppress(RuntimeError):
            if asyncio.get_running_loop() is self._loop:
                return self._read()
        result: Future[list[list[Figure]]] = Future()
        with suppress(RuntimeError, TimeoutError):  # the loop is closed, or blocked
            self._loop.call_soon_threadsafe(lambda: result.set_result(self._read()))
            return result.result(READ_TIMEOUT)
        return [[Figure(*HEALTHY, False)] for _ in self._nodes]

    def _read(self) -> list[list[Figure]]:
        return [list(figures_of(node)) for _, node in self._nodes]
