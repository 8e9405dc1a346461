"""What a technician asks of a trunk's devices: who is there, and their objects and values."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from bacpypes3.pdu import Address, LocalStation
from bacpypes3.primitivedata import ObjectIdentifier

from aiolobac.bacnet import bind
from aiolobac.bacnet.client.notation import ANY_INSTANCE, reference
from aiolobac.bacnet.client.remote_device import Progress, RemoteDevice
from aiolobac.bacnet.client.requests import Requester
from aiolobac.bacnet.client.search import QUIET, DeviceSearch, FoundDevice
from aiolobac.bacnet.client.values import Plain, as_text
from aiolobac.bacnet.errors import ANY_DEVICE
from aiolobac.base.errors import SettingsError
from aiolobac.mstp.frames import BROADCAST
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node


@dataclass(frozen=True, slots=True, kw_only=True)
class DeviceSummary:
    """A field is None if the device did not tell it."""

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
def open_client(node: Node, progress: Progress = lambda *_: None) -> Iterator["TrunkClient"]:
    """A client for one task at a time. Other clients, and a device, may use the node meanwhile."""
    requester = Requester.create()
    try:
        bind(requester, node, client_only=True)
        yield TrunkClient(requester, node, progress)
    finally:
        requester.close()


def find_duplicate_numbers(devices: Sequence[DeviceSummary]) -> dict[int, list[DeviceSummary]]:
    """The device numbers that more than one device claims, each with those devices."""
    claims: dict[int, list[DeviceSummary]] = {}
    known = set(devices)
    for device in devices:
        # A router may also answer under the address that it has on another network.
        is_router_again = device.address is not None and replace(device, address=None) in known
        if device.number is not None and device.number != ANY_INSTANCE and not is_router_again:
            claims.setdefault(device.number, []).append(device)
    return {number: each for number, each in sorted(claims.items()) if len(each) > 1}


class TrunkClient:
    def __init__(self, requester: Requester, node: Node, progress: Progress) -> None:
        self._requester, self._node, self._progress = requester, node, progress
        self.rng = NodeAccess(node).new_random()
        self._search = DeviceSearch(requester, node)

    async def devices(
        self, *, slaves: bool = False, local: bool = False, quiet: float = QUIET
    ) -> list[DeviceSummary]:
        """In the order of their stations. `local` leaves out those behind routers."""
        announced = await self._search.everyone(local=local, quiet=quiet)
        # A silent master may have missed the Who-Is, which nothing repeats, or may not serve it.
        ring = self._node.statistics().ring
        others = range(BROADCAST) if slaves else ring.stations if ring else ()
        found_devices = [*announced, *await self._probe(others, announced)]
        devices = []
        for done, identity in enumerate(found_devices):
            self._progress("Reading names", done, len(found_devices))
            devices.append(await self._describe(identity))
        return sorted(devices, key=lambda d: (d.mac or 0, d.address is not None, d.number or 0))

    def device_of(self, summary: DeviceSummary) -> RemoteDevice:
        """A device that `devices` has listed."""
        address = Address(summary.address) if summary.address else LocalStation(summary.mac)
        return self._device(FoundDevice(address, summary.number))

    async def describe(self, device: RemoteDevice) -> DeviceSummary:
        await device.resolve(reference(ANY_DEVICE, "object-name"))
        return await self._describe(device.identity)

    async def device(self, device: Address | int) -> RemoteDevice:
        """The device at this address, or with this number."""
        if isinstance(device, int):
            return self._device(await self._search.numbered(device))
        if device == LocalStation(self._node.mac):
            raise SettingsError(f"MAC {device} is our own address, which we cannot ask")
        return self._device(FoundDevice(device, None))

    def _device(self, identity: FoundDevice) -> RemoteDevice:
        return RemoteDevice(self._requester, self._search, identity, self._progress)

    async def _probe(
        self, candidates: Sequence[int], known: Sequence[FoundDevice]
    ) -> list[FoundDevice]:
        taken = {each.address for each in known} | {LocalStation(self._node.mac)}
        macs = [mac for mac in candidates if LocalStation(mac) not in taken]
        return await self._search.probe(macs, partial(self._progress, "Asking addresses"))

    async def _describe(self, identity: FoundDevice) -> DeviceSummary:
        names = ["vendor-name", "model-name", "object-name"]
        names += ["vendor-identifier"] if identity.vendor_id is None else []
        found: dict[str, Plain] = {}
        if identity.number is not None:
            device = ObjectIdentifier(("device", identity.number))
            wanted = [reference(device, name) for name in names]
            async for reading in self._device(identity).read_each(wanted):
                if reading.error is None:
                    found[str(reading.where.property)] = reading.value
        vendor_id = found.get("vendor-identifier", identity.vendor_id)
        return DeviceSummary(
            mac=self._station(identity.address),
            address=None if identity.address.addrNet is None else str(identity.address),
            number=identity.number,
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
