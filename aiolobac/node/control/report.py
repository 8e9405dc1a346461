"""What a node tells of itself. Of its settings only those named here leave it, never its key."""

import asyncio
import os
import time
from collections import deque
from dataclasses import asdict, replace

from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.node.access import NodeAccess
from aiolobac.node.control.protocol import Message
from aiolobac.node.node import Node

MAX_EVENTS = 32

_CAUSES_OF_GAPS = (LinkEventKind.PORT_LOST, LinkEventKind.WORKER_RESTARTED)


class Reporter:
    """Keeps the latest events, as a watcher of the link."""

    def __init__(self, node: Node, port: str) -> None:
        self._node, self._port = node, port
        self._now = asyncio.get_running_loop().time
        self._started = self._now()
        self._events: deque[tuple[float, LinkEvent]] = deque(maxlen=MAX_EVENTS)
        self.gaps = 0
        """Times that the node has stopped hearing the trunk."""

    def link_event(self, event: LinkEvent) -> None:
        self._events.append((time.time(), event))
        self.gaps += event.kind in _CAUSES_OF_GAPS

    def identity(self) -> Message:
        node = self._node
        return {
            "port": self._port,
            "pid": os.getpid(),
            "mac": node.mac,
            "baud": None if node.mac is None else round(node.octets_per_second * 10),
            "draft": node.settings.draft,
        }

    def status(self) -> Message:
        node = self._node
        statistics = node.statistics()
        counters = asdict(replace(statistics, drops={}))
        del counters["drops"]
        access, problems = NodeAccess(node), node.problems
        return self.identity() | {
            "healthy": not problems,
            "problems": [asdict(problem) for problem in problems],
            "outage": None if access.joined else access.outage,
            "role": "router" if node.settings.router else "host",
            "uptime": round(self._now() - self._started, 3),
            "mtu": node.mtu,
            "addresses": [str(address) for address in node.addresses],
            "ring": counters.pop("ring"),
            "queue_delay": counters.pop("queue_delay"),
            "backlog": counters.pop("backlog"),
            "routers": [
                {
                    "address": str(router.address),
                    **self._station(router.link_address),
                    "lifetime": round(router.lifetime, 3),
                    "registered": [str(address) for address in router.registered],
                }
                for router in node.routers
            ],
            "neighbors": [
                {
                    "address": str(neighbor.address),
                    **self._station(neighbor.link_address),
                    "state": neighbor.state,
                }
                for neighbor in node.neighbors
            ],
            "contexts": {str(number): str(each.prefix) for number, each in node.contexts.items()},
            "counters": counters,
            "figures": {
                part: [{"name": f.name, "labels": dict(f.labels), "value": f.value} for f in each]
                for part, each in access.health.figures().items()
            },
            "drops": dict(statistics.drops),
            "events": [
                {"time": round(when, 3), "kind": event.kind.value, "message": event.message}
                for when, event in self._events
            ],
        }

    def _station(self, link_address: bytes | None) -> Message:
        return {
            "mac": link_address[0] if link_address and self._node.mac is not None else None,
            "link_address": link_address.hex(":") if link_address else None,
        }
