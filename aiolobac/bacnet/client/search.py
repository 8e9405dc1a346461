"""Finds devices: by Who-Is, and by asking each address that cannot answer one."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import count
from typing import TypeAlias

from bacpypes3.apdu import IAmRequest, ReadPropertyACK, ReadPropertyRequest, WhoIsRequest
from bacpypes3.pdu import Address, GlobalBroadcast, LocalBroadcast, LocalStation

from aiolobac.bacnet.client.notation import reference
from aiolobac.bacnet.client.requests import (
    SILENT,
    NoAnswer,
    Refused,
    Requester,
    RequestError,
    describe_address,
)
from aiolobac.bacnet.client.values import decode
from aiolobac.bacnet.errors import ANY_DEVICE
from aiolobac.mstp.statistics import RingState
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

MAX_DEVICES = 4096
QUIET = 2.0
"""Seconds with no new I-Am, after which no more are expected."""
QUIET_TURNS = 3
"""Turns of the token that must pass too: one for the Who-Is, one for the answers, and a spare."""
MAX_QUIET = 120.0
PROBES_AT_ONCE = 12
"""Enough requests for one to leave at each turn of the token, while earlier ones time out."""
_CHECK_INTERVAL = 0.1


@dataclass(frozen=True, slots=True)
class FoundDevice:
    address: Address
    number: int | None
    """None if the device answers neither a Who-Is nor a read of `ANY_DEVICE`."""
    vendor_id: int | None = None
    max_apdu: int | None = None


_Found: TypeAlias = dict[tuple[Address, int], FoundDevice]
"""By address and number, because a gateway may have several devices at one address."""


class DeviceSearch:
    def __init__(self, requester: Requester, node: Node) -> None:
        self._requester, self._node = requester, node

    async def everyone(self, *, local: bool, quiet: float = QUIET) -> list[FoundDevice]:
        """The devices that answer a Who-Is. With `local`, only those on this trunk."""
        found: _Found = {}
        scope = LocalBroadcast() if local else GlobalBroadcast()
        await self._who_is([WhoIsRequest(destination=scope)], found, lambda: quiet)
        return [each for each in found.values() if not local or each.address.addrNet is None]

    async def numbered(self, number: int) -> FoundDevice:
        """The device with this number. If a second one claims it, this raises `RequestError`."""
        found: _Found = {}
        limits = {"deviceInstanceRangeLowLimit": number, "deviceInstanceRangeHighLimit": number}
        for _ in range(2):
            request = WhoIsRequest(destination=GlobalBroadcast(), **limits)
            await self._who_is([request], found, lambda: QUIET / 8 if found else QUIET, number)
            if len(found) > 1:
                places = " and ".join(sorted(describe_address(address) for address, _ in found))
                raise RequestError(f"{places} each claim to be device {number}; give an address")
            if found:
                return next(iter(found.values()))
        raise NoAnswer(f"device {number} answers no Who-Is; for a slave, give its MAC address")

    async def at(self, addresses: Collection[Address]) -> dict[Address, FoundDevice]:
        """The devices that answer a Who-Is which is sent to each of these addresses."""
        found: _Found = {}
        requests = [WhoIsRequest(destination=address) for address in addresses]
        await self._who_is(
            requests, found, lambda: QUIET if {*addresses} - {a for a, _ in found} else 0
        )
        return {each.address: each for each in found.values()}

    async def probe(
        self, macs: Collection[int], progress: Callable[[int, int], None]
    ) -> list[FoundDevice]:
        """Ask each address once. An empty one holds up the trunk for Treply_timeout."""
        found: list[FoundDevice] = []
        remaining, done = iter(macs), count(1)

        async def work() -> None:
            for mac in remaining:
                if identity := await self._identify(LocalStation(mac)):
                    found.append(identity)
                progress(next(done), len(macs))

        with self._requester.without_retries():
            try:
                async with asyncio.TaskGroup() as tasks:
                    for _ in range(PROBES_AT_ONCE):
                        tasks.create_task(work())
            except ExceptionGroup as group:
                raise group.exceptions[0] from None
        nameless = [each.address for each in found if each.number is None]
        told = await self.at(nameless) if nameless else {}
        return [told.get(each.address, each) for each in found]

    async def _identify(self, address: Address) -> FoundDevice | None:
        where = reference(ANY_DEVICE, "object-identifier")
        request = ReadPropertyRequest(
            objectIdentifier=where.object, propertyIdentifier=where.property, destination=address
        )
        try:
            answer = await self._requester.ask(request, "tell its number")
        except NoAnswer as error:
            return None if error.reason == SILENT else FoundDevice(address, None)
        except Refused:
            return FoundDevice(address, None)
        value = decode(answer.propertyValue, where) if isinstance(answer, ReadPropertyACK) else None
        kind, _, number = str(value).partition(",")
        return FoundDevice(
            address, int(number) if kind == "device" and number.isdecimal() else None
        )

    async def _who_is(
        self,
        requests: Collection[WhoIsRequest],
        found: _Found,
        quiet: Callable[[], float],
        number: int | None = None,
    ) -> None:
        def heard(i_am: IAmRequest) -> None:
            source, instance = i_am.pduSource, int(i_am.iAmDeviceIdentifier[1])
            if number not in (None, instance):
                return
            if len(found) >= MAX_DEVICES and (source, instance) not in found:
                NodeAccess(self._node).drops["bacnet_too_many_devices"] += 1
                return
            vendor_id, max_apdu = int(i_am.vendorID), int(i_am.maxAPDULengthAccepted)
            found[source, instance] = FoundDevice(source, instance, vendor_id, max_apdu)

        self._requester.on_i_am = heard
        try:
            for request in requests:
                await self._requester.request(request)
            await self._until_quiet(found, quiet)
        finally:
            self._requester.on_i_am = None

    async def _until_quiet(self, found: _Found, quiet: Callable[[], float]) -> None:
        """Count turns of the token as well as seconds, because one turn can take half a minute."""
        now = asyncio.get_running_loop().time
        known, since, turns = -1, 0.0, 0
        while True:
            ring = self._node.statistics().ring
            assert ring is not None
            if len(found) != known:
                known, since, turns = len(found), now(), ring.tokens_received
            waited = now() - since
            turned = ring.tokens_received - turns >= QUIET_TURNS
            if waited >= quiet() and (turned or ring.state is RingState.SOLE_MASTER):
                return
            if waited >= quiet() + MAX_QUIET:
                raise NoAnswer(f"the token has hardly come to us in {waited:.0f} s")
            await asyncio.sleep(_CHECK_INTERVAL)
