"""Where a router meets the rest of the world: a TUN device, a tunnel, or a test.

The router applies every forwarding rule, in both directions, and its queue shares the slow link
among the flows. An uplink only moves whole IPv6 packets:

    with node.open_uplink(device.write, addresses=["fd00:b::1"]) as uplink:
        while True:
            uplink.send(await device.read())
"""

import errno
from collections.abc import Callable, Iterable
from typing import Self

from aiolobac.base.errors import ClosedError, fresh
from aiolobac.ipv6.addressing import text
from aiolobac.ipv6.events import Event, UplinkPacket
from aiolobac.ipv6.router.registry import Registry
from aiolobac.node.driver import UPLINK, Driver
from aiolobac.node.sockaddr import Host, pack_host


class Uplink:
    """A router's default route. `Node.open_uplink` makes one."""

    def __init__(
        self,
        driver: Driver,
        registry: Registry,
        receive: Callable[[bytes], object],
        addresses: Iterable[Host],
    ) -> None:
        driver.check()
        if UPLINK in driver.clients:
            raise OSError(errno.EBUSY, "this router already has an uplink")
        self._driver, self._registry, self._receive = driver, registry, receive
        self._failure: Exception | None = None
        self.set_addresses(addresses)
        driver.clients[UPLINK] = self

    def set_addresses(self, addresses: Iterable[Host]) -> None:
        """Name the addresses under the link's prefix that lie beyond the uplink.

        Packets for them go up, packets from them may come down, and no host can register them.
        """
        self._check()
        packed = [pack_host(address) for address in addresses]
        for address in packed:
            ours = self._driver.stack.interface.addresses.get(address)
            if ours or self._registry.entries.get(address):
                raise OSError(errno.EADDRINUSE, f"{text(address)} is in use on the link")
        self._registry.uplink = frozenset(packed)

    def send(self, packet: bytes) -> None:
        """Hand the router a packet from outside. A bad one is dropped and counted.

        This never waits: a flow that has no room loses the packet, and one that waits for
        long expires. A sender that can be slowed down may use `wait_backlog`.
        """
        self._check()
        self._driver.stack.receive_from_uplink(bytes(packet), self._driver.loop.time())
        self._driver.flush()

    @property
    def backlog(self) -> int:
        """Packets that wait for the link, from every sender."""
        return self._driver.link.backlog.ipv6_packets

    @property
    def octets_per_second(self) -> float:
        """The raw rate of the link."""
        return self._driver.link.octets_per_second

    async def wait_backlog(self, *, below: int) -> None:
        """Wait until fewer than `below` packets wait for the link."""
        await self._driver.wait_until(lambda: self._failure or self.backlog < below)
        self._check()

    def close(self) -> None:
        if self._failure is None:
            del self._driver.clients[UPLINK]
            self.node_ended(ClosedError("the uplink is closed"))
            self._driver.changed.notify()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def _check(self) -> None:
        if self._failure is not None:
            raise fresh(self._failure)

    def _deliver(self, packet: bytes) -> None:
        if self._failure is None:
            self._receive(packet)
        else:
            self._driver.stack.interface.drops["closed_undelivered"] += 1

    # Client

    def handle(self, event: Event) -> None:
        assert isinstance(event, UplinkPacket)
        self._driver.loop.call_soon(self._deliver, event.packet)

    def node_ended(self, cause: Exception) -> None:
        self._failure, self._registry.uplink = cause, None
