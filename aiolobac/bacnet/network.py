"""A router's network layer (Clause 6): bacpypes3's, with what it leaves out or gets wrong."""

import asyncio
import logging
from contextlib import suppress
from copy import copy
from enum import IntEnum

from bacpypes3 import comm
from bacpypes3.app import Application
from bacpypes3.errors import CommuncationError
from bacpypes3.netservice import (
    ROUTER_AVAILABLE,
    NetworkAdapter,
    NetworkServiceAccessPoint,
    NetworkServiceElement,
    RouterInfoCache,
)
from bacpypes3.npdu import NPDU, NetworkNumberIs, RejectMessageToNetwork, WhoIsRouterToNetwork
from bacpypes3.pdu import PDU, Address, LocalBroadcast, RemoteStation

from aiolobac.bacnet.handlers import handle
from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.link.log import LinkLog

MAX_ROUTES = 4096
MAX_SEARCHES, MAX_HELD = 16, 16
"""Networks that we look for at once, and messages that wait for each."""
_CONFIGURED = 1  # Clause 6.4.20


class RejectReason(IntEnum):
    """Clause 6.4.4."""

    NO_ROUTE = 1
    TOO_LONG = 4
    BAD_ADDRESS = 6


_REASONS = {"messageTooLong": RejectReason.TOO_LONG, "addressingError": RejectReason.BAD_ADDRESS}


class _Client(RemoteStation):  # type: ignore[misc]
    """Who asks our own device, with the port that it knows us by."""

    def __init__(self, address: Address, port: NetworkAdapter) -> None:
        super().__init__(address.addrNet, address.addrAddr)
        self.port = port


class _Routes(RouterInfoCache):  # type: ignore[misc]
    """One path to each network, the one heard of last."""

    def __init__(self, ports: dict[int, NetworkAdapter]) -> None:
        super().__init__()
        self._ports = ports

    async def update_path_info(self, snet: int, address: Address, dnets: set[int]) -> None:
        for dnet in dnets:
            for port in self._ports:
                self.path_info.pop((port, dnet), None)
            self.path_info[snet, dnet] = address, ROUTER_AVAILABLE
            if len(self.path_info) > MAX_ROUTES:
                del self.path_info[next(iter(self.path_info))]

    def port_to(self, dnet: int) -> NetworkAdapter | None:
        paths = (port for net, port in self._ports.items() if (net, dnet) in self.path_info)
        return self._ports.get(dnet) or next(paths, None)


class Routing(NetworkServiceAccessPoint):  # type: ignore[misc]
    """Takes the place of the network layer of an application that has no link yet."""

    def __init__(self, app: Application, drops: DropCounter) -> None:
        super().__init__()
        self.router_info_cache = _Routes(self.adapters)
        self._drops, self._log = drops, LinkLog("BACnet")
        self._held: dict[int, list[tuple[NetworkAdapter, NPDU]]] = {}
        self._searches: set[asyncio.Task[None]] = set()
        app.nsap, app.nse = self, _Announcer()
        comm.bind(app.nse, self)
        comm.bind(app.asap, self)

    def close(self) -> None:
        for search in self._searches:
            search.cancel()

    def report_conflict(self, port: NetworkAdapter, source: Address, claim: str) -> None:
        self._drops["bacnet_network_conflict"] += 1
        message = f"another router, {source} on network {port.adapterNet}, {claim}"
        self._log.record("aiolobac.bacnet", logging.WARNING, message)

    async def indication(self, pdu: PDU) -> None:
        """From our own device. It answers from the address at which it was asked."""
        view = copy(self)
        if isinstance(pdu.pduDestination, _Client):
            view.local_adapter = pdu.pduDestination.port
        await NetworkServiceAccessPoint.indication(view, pdu)

    async def process_npdu(self, port: NetworkAdapter, npdu: NPDU) -> None:
        """From a link. It never waits, so that no message holds up another."""
        source, destination = npdu.npduSADR, npdu.npduDADR
        if source is not None:
            if source.addrNet in self.adapters:
                claim = f"forwards from network {source.addrNet}, which is ours, or makes a loop"
                self.report_conflict(port, npdu.pduSource, claim)
                raise Dropped("bacnet_loop")
            await self.update_router_references(port.adapterNet, npdu.pduSource, [source.addrNet])
        if npdu.npduNetMessage is None and (asked := self._asked_at(port, destination)):
            client = source or RemoteStation(port.adapterNet, npdu.pduSource.addrAddr)
            pdu = PDU(npdu.pduData)
            pdu.update(npdu)
            pdu.pduSource = _Client(client, asked)
            await self.response(pdu)
        elif destination is None:
            await super().process_npdu(port, npdu)
        elif destination.is_globalbroadcast:
            if npdu.npduHopCount <= 1:
                self._drops["bacnet_hop_count"] += 1
                npdu.npduHopCount = 0  # so that it is for us alone
            await super().process_npdu(port, npdu)
        elif self.router_info_cache.port_to(destination.addrNet) is None:
            await self._hold(port, npdu)
        else:
            await self._forward(port, npdu)

    def _asked_at(self, port: NetworkAdapter, destination: Address | None) -> NetworkAdapter | None:
        """bacpypes3 serves its device on the first port alone."""
        if destination is None:
            return port
        asked = self.adapters.get(destination.addrNet)
        return asked if asked and destination.addrAddr == asked.adapterAddr.addrAddr else None

    async def _forward(self, port: NetworkAdapter, npdu: NPDU) -> None:
        network = npdu.npduDADR.addrNet
        onward = self.router_info_cache.port_to(network)
        if npdu.npduHopCount <= (0 if network in self.adapters else 1):
            raise Dropped("bacnet_hop_count")
        if onward is None or onward is port:
            await self._reject(port, npdu, RejectReason.NO_ROUTE)
            raise Dropped("bacnet_no_route" if onward is None else "bacnet_loop")
        try:
            await super().process_npdu(port, npdu)
        except CommuncationError as error:  # which the link has counted
            await self._reject(port, npdu, _REASONS.get(error.errorCode, RejectReason.NO_ROUTE))

    async def _hold(self, port: NetworkAdapter, npdu: NPDU) -> None:
        """Keep a message while we look for its network (Clause 6.6.3.3)."""
        network = npdu.npduDADR.addrNet
        if network not in self._held and len(self._held) < MAX_SEARCHES and npdu.npduHopCount > 1:
            self._held[network] = []
            search = asyncio.create_task(self._search(network))
            self._searches.add(search)
            search.add_done_callback(self._searches.discard)
        if network in self._held and len(self._held[network]) < MAX_HELD:
            self._held[network].append((port, npdu))
        else:
            await self._forward(port, npdu)

    async def _search(self, network: int) -> None:
        await self.serviceElement.who_is_router_to_network(network=network)
        for port, npdu in self._held.pop(network):
            await handle(self._forward(port, npdu), self._drops)

    async def _reject(self, port: NetworkAdapter, npdu: NPDU, reason: RejectReason) -> None:
        if isinstance(npdu, RejectMessageToNetwork):
            return
        reject = RejectMessageToNetwork(reason, npdu.npduDADR.addrNet, destination=npdu.pduSource)
        reject.npduDADR, reject.npduHopCount = npdu.npduSADR, 255
        reject.pduNetworkPriority = npdu.pduNetworkPriority
        with suppress(CommuncationError):
            await port.process_npdu(reject)


class _Announcer(NetworkServiceElement):  # type: ignore[misc]
    """Says which networks are ours, and notices when another router says so too."""

    elementService: Routing  # noqa: N815

    async def announce(self) -> None:
        await self.i_am_router_to_network()
        await self.network_number_is()
        ports = self.elementService.adapters
        for port in ports.values():
            for network in ports.keys() - {port.adapterNet}:  # only a rival would answer
                await self.request(
                    port, WhoIsRouterToNetwork(network, destination=LocalBroadcast())
                )

    async def network_number_is(self, adapter: NetworkAdapter | None = None) -> None:
        for port in [adapter] if adapter else self.elementService.adapters.values():
            number = NetworkNumberIs(port.adapterNet, _CONFIGURED, destination=LocalBroadcast())
            await self.request(port, number)

    async def IAmRouterToNetwork(self, port: NetworkAdapter, npdu: NPDU) -> None:  # noqa: N802
        routing = self.elementService
        for network in routing.adapters.keys() & npdu.iartnNetworkList:
            routing.report_conflict(
                port, npdu.pduSource, f"claims network {network}, which is ours"
            )
        npdu.iartnNetworkList = [n for n in npdu.iartnNetworkList if n not in routing.adapters]
        if npdu.iartnNetworkList:
            with suppress(asyncio.InvalidStateError):  # two answers to one search
                await super().IAmRouterToNetwork(port, npdu)

    def NetworkNumberIs(self, port: NetworkAdapter, npdu: NPDU) -> None:  # noqa: N802
        if npdu.nniFlag and npdu.nniNet != port.adapterNet:
            self.elementService.report_conflict(port, npdu.pduSource, f"calls it {npdu.nniNet}")
