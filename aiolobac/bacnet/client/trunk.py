"""What a technician asks of a trunk's devices: who is there, and their objects and values."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from bacpypes3.pdu import Address, LocalStation
from bacpypes3.primitivedata import ObjectIdentifier

from aiolobac.bacnet import bind
from aiolobac.bacnet.client.discovery import QUIET, Discovery, Sighting
from aiolobac.bacnet.client.notation import reference
from aiolobac.bacnet.client.peer import Peer, Progress, as_text
from aiolobac.bacnet.client.requests import Requester, RequestError
from aiolobac.bacnet.client.values import Plain
from aiolobac.base.errors import SettingsError
from aiolobac.mstp.frames import BROADCAST
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node


@dataclass(frozen=True, slots=True, kw_only=True)
class Device:
    """What a device would not tell is None."""

    mac: int | None
    """Its station, or that of the router that leads to it."""
    address: str | None
    """`NETWORK:ADDRESS`, if it is behind a router."""
    number: int | None
    vendor_id: int | None
    vendor: str | None
    model: str | None
    name: str | None


@contextmanager
def open_client(node: Node, progress: Progress = lambda *_: None) -> Iterator["Client"]:
    """A client on this node, for one task at a time."""
    requester = Requester.create(NodeAccess(node).new_random())
    try:
        bind(requester, node)
        yield Client(requester, node, progress)
    finally:
        requester.close()


class Client:
    def __init__(self, requester: Requester, node: Node, progress: Progress) -> None:
        self._requester, self._node, self._progress = requester, node, progress
        self._discovery = Discovery(requester, node)

    async def devices(
        self, *, slaves: bool = False, local: bool = False, quiet: float = QUIET
    ) -> list[Device]:
        """In the order of their stations. `local` leaves out those behind routers."""
        announced = await self._discovery.everyone(local=local, quiet=quiet)
        # A silent master may have missed the Who-Is, which nothing repeats, or may not serve it.
        ring = self._node.statistics().ring
        others = range(BROADCAST) if slaves else ring.stations if ring else ()
        sightings = [*announced, *await self._probe(others, announced)]
        devices = []
        for done, sighting in enumerate(sightings):
            self._progress("Reading names", done, len(sightings))
            devices.append(await self._describe(sighting))
        return sorted(devices, key=lambda d: (d.mac or 0, d.address is not None, d.number or 0))

    async def peer(self, device: Address | int) -> Peer:
        """The device at this address, or with this number."""
        if isinstance(device, int):
            return self._peer(await self._discovery.numbered(device))
        if device == LocalStation(self._node.mac):
            raise SettingsError(f"MAC {device} is our own address")
        return self._peer(Sighting(device, None))

    def _peer(self, sighting: Sighting) -> Peer:
        return Peer(self._requester, self._discovery, sighting, self._progress)

    async def _probe(self, candidates: Sequence[int], known: Sequence[Sighting]) -> list[Sighting]:
        taken = {each.address for each in known} | {LocalStation(self._node.mac)}
        macs = [mac for mac in candidates if LocalStation(mac) not in taken]
        done = iter(range(1, len(macs) + 1))
        self._progress("Asking addresses", 0, len(macs))
        return await self._discovery.probe(
            macs, lambda: self._progress("Asking addresses", next(done), len(macs))
        )

    async def _describe(self, sighting: Sighting) -> Device:
        names = ["vendor-name", "model-name", "object-name"]
        names += ["vendor-identifier"] if sighting.vendor_id is None else []
        found: dict[str, Plain] = {}
        if sighting.number is not None:
            device = ObjectIdentifier(("device", sighting.number))
            with suppress(RequestError):
                wanted = [reference(device, name) for name in names]
                async for where, value in self._peer(sighting).read_each(wanted):
                    found[str(where.property)] = value
        vendor_id = found.get("vendor-identifier", sighting.vendor_id)
        return Device(
            mac=self._station(sighting.address),
            address=None if sighting.address.addrNet is None else str(sighting.address),
            number=sighting.number,
            vendor_id=vendor_id if isinstance(vendor_id, int) else None,
            vendor=as_text(found.get("vendor-name")),
            model=as_text(found.get("model-name")),
            name=as_text(found.get("object-name")),
        )

    def _station(self, address: Address) -> int | None:
        if address.addrNet is None:
            return int(address.addrAddr[0])
        paths = self._requester.nsap.router_info_cache.path_info
        routers = (path[0] for (_, network), path in paths.items() if network == address.addrNet)
        return next((int(router.addrAddr[0]) for router in routers), None)
