"""Runs the network layer for an application, in the place of bacpypes3's own.

It connects the pure `NetworkLayer` with the application above it, and with the links below it:
ours, and any of bacpypes3's that the application has too.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from bacpypes3 import comm
from bacpypes3.apdu import ErrorRejectAbortNack
from bacpypes3.app import Application
from bacpypes3.basetypes import NetworkNumberQuality
from bacpypes3.errors import CommuncationError, DecodingError, NetworkDown
from bacpypes3.local.networkport import NetworkPortObject
from bacpypes3.netservice import NetworkAdapter, NetworkServiceAccessPoint
from bacpypes3.npdu import NPCI, NPDU, npdu_types
from bacpypes3.pdu import PDU, Address, GlobalBroadcast, LocalBroadcast, RemoteStation
from bacpypes3.settings import settings

from aiolobac.bacnet import internals
from aiolobac.bacnet.answer_wait import AnswerWait, SendOptions
from aiolobac.bacnet.link import MAX_LISTED, BacnetLink
from aiolobac.bacnet.network import NetworkLayer
from aiolobac.bacnet.network_types import (
    Action,
    Arrival,
    Conflict,
    Deliver,
    Found,
    Incoming,
    MessageType,
    Port,
    Rejected,
    RejectReason,
    Search,
    Send,
)
from aiolobac.bacnet.routes import RouteTable, station_address
from aiolobac.bacnet.transaction_layer import TransactionLayer
from aiolobac.base.drops import Dropped
from aiolobac.link.health import Figure, Part
from aiolobac.link.tasks import TaskScope
from aiolobac.mstp.npdu import ALL_NETWORKS, MALFORMED, NetworkAddress, Npdu, decode_npdu
from aiolobac.node.access import NodeAccess
from aiolobac.node.node import Node

MAX_TASKS = 512
"""Messages that the application, or a link of bacpypes3's, may be working on at once."""
SEARCH_TIME = 2.0
"""Seconds that a router has to answer Who-Is-Router, unless the ring is slower than that."""
CONFLICT_TIME = 300.0
"""Seconds for which another router's claim to one of our networks is listed as a problem."""
NEEDS_NUMBERS = "an application with two links routes between them, so each needs a network number"

_ERROR_CODES: dict[int, str] = {
    RejectReason.NO_ROUTE: "unknownRoute",
    RejectReason.TOO_LONG: "messageTooLong",
    RejectReason.BAD_ADDRESS: "addressingError",
}
_ANSWERS_TO_THE_PROGRAM = {
    int(MessageType.I_AM_ROUTER): internals.answer_router_search,
    MessageType.INITIALIZE_ROUTING_TABLE_ACK: internals.answer_table_request,
    MessageType.NETWORK_NUMBER_IS: internals.answer_number_request,
}

_logger = logging.getLogger("aiolobac.bacnet")


class Adapter(NetworkAdapter):  # type: ignore[misc]
    """One port, as bacpypes3 and programs see it. `link` is None if the link is bacpypes3's."""

    adapterSAP: "NetworkAccess"  # noqa: N815

    def __init__(
        self, access: "NetworkAccess", port: Port, address: Any, link: BacnetLink | None
    ) -> None:
        super().__init__(access, port.network, address)
        self.port, self.link = port, link

    async def confirmation(self, pdu: PDU) -> None:
        """From a link of bacpypes3's."""
        station = bytes(pdu.pduSource.addrAddr)
        is_broadcast = pdu.pduDestination is not None and pdu.pduDestination.is_localbroadcast
        arrival = Arrival(asyncio.get_running_loop().time(), station[:4])
        try:
            npdu = decode_npdu(bytes(pdu.pduData))
        except Dropped as dropped:
            self.adapterSAP.drops[dropped.reason] += 1
        else:
            self.adapterSAP.receive(self.port, station, npdu, is_broadcast, arrival)

    async def process_npdu(self, npdu: NPDU) -> None:
        """A network layer message that a program sends through `app.nse`."""
        station = bytes(npdu.pduDestination.addrAddr or b"")
        message, options = decode_npdu(bytes(npdu.encode().pduData)), None
        if message.message_type == MessageType.WHO_IS_ROUTER:
            network = int.from_bytes(message.data) or None
            options = internals.router_search_options(self.adapterSAP.app, network)
        await self.adapterSAP.transmit(Send(self.port, station, message), options)


class NetworkAccess(NetworkServiceAccessPoint):  # type: ignore[misc]
    def __init__(self, app: Application, node: Node) -> None:
        """Take over the application's links and routes. Drops are counted by `node`."""
        earlier = app.nsap
        super().__init__(earlier.router_info_cache)
        self.app, self.drops = app, NodeAccess(node).drops
        self._loop = asyncio.get_running_loop()
        self._routes = RouteTable(self.router_info_cache)
        self._layer = NetworkLayer(self._routes, self.drops)
        self._adapter_of: dict[Port, Adapter] = {}
        self._searches: dict[int, asyncio.Future[None]] = {}
        self._routed: Counter[tuple[Port, Port]] = Counter()
        self._log = NodeAccess(node).health.log
        self._parts: dict[Node, Part] = {}
        self.report_to(node)
        self._tasks = TaskScope(self._parts[node].log_error)
        self._conflict: tuple[str, asyncio.TimerHandle] | None = None
        self._closed = False
        self.transactions = TransactionLayer(app, node, self._parts[node], self.round_trip)
        app.nsap = app.link_layers["network layer"] = self  # `app.close()` closes those
        comm.bind(app.nse, self)
        comm.bind(self.transactions, self)
        for old in sorted(earlier.adapters.values(), key=lambda a: a is not earlier.local_adapter):
            adapter = self._add_foreign(old.clientPeer, old.adapterNet, old.adapterAddr)
            adapter.port.is_learned = old.adapterNetConfigured == NetworkNumberQuality.learned

    def report_to(self, node: Node) -> None:
        """Show BACnet's figures in this node's `status` and metrics."""
        if node not in self._parts:
            self._parts[node] = NodeAccess(node).health.add_part("bacnet", self._figures)

    def add_link(self, link: BacnetLink, network: int | None, port_id: int) -> Port:
        port = Port(network, link.address, link.max_npdu, port_id)
        self._add(Adapter(self, port, station_address(link.address), link))
        self.app.link_layers[link.kind, network] = link
        self.transactions.max_apdu = min(self.transactions.max_apdu, link.max_apdu)
        link.start(partial(self.receive, port))
        return port

    def bind(self, server: Any, net: int | None = None, address: Any = None) -> None:
        """bacpypes3's way to add one of its own links."""
        if net is None or None in self.adapters:
            raise ValueError(NEEDS_NUMBERS)
        if net in self.adapters:
            raise RuntimeError(f"already bound: {net!r}")
        self._add_foreign(server, net, address)
        self._loop.call_soon(self.announce)

    def set_network(self, port: Port, number: int) -> None:
        port.network, port.is_learned = number, False
        self._renumbered(port)

    def announce(self) -> None:
        self._perform(self._layer.announce())

    def round_trip(self) -> float:
        links = (adapter.link for adapter in self._adapter_of.values())
        return max((link.round_trip for link in links if link is not None), default=0.0)

    def close(self) -> None:
        self._closed = True
        self._tasks.close()
        if self._conflict is not None:
            self._conflict[1].cancel()
        for network in list(self._searches):
            self._end_search(network)
        for part in self._parts.values():
            part.close()

    async def indication(self, pdu: PDU) -> None:
        """An APDU from our own device. A client gets the `CommuncationError` that this raises."""
        to, options = pdu.pduDestination, pdu.pduUserData
        destination, station = _split(to)
        if destination and not station and not self._layer.knows(destination.network):
            self._perform(self._layer.search(destination.network))
            if (search := self._searches.get(destination.network)) is not None:
                await asyncio.shield(search)
            if self._closed:
                raise NetworkDown
        npdu = Npdu(
            bytes(pdu.pduData),
            destination=destination,
            expects_reply=bool(pdu.pduExpectingReply),
            priority=(pdu.pduNetworkPriority or 0) & 3,
        )
        if not isinstance(options, SendOptions):
            options = self.transactions.unconfirmed_options(npdu, is_broadcast=not to.addrAddr)
        try:
            for send in self._layer.send(npdu, station, getattr(to, "asked_at", None)):
                await self.transmit(send, options)
        except Dropped as dropped:
            self.drops[dropped.reason] += 1
            reason = getattr(dropped, "reject_reason", RejectReason.BAD_ADDRESS)
            raise CommuncationError(_ERROR_CODES[reason]) from None

    async def transmit(self, send: Send, options: SendOptions | None) -> None:
        """This suspends only on a link of bacpypes3's."""
        adapter = self._adapter_of[send.port]
        if options is not None and options.given_up:
            return
        if adapter.link is not None:
            adapter.link.send(send, options)
            return
        if options is not None:
            options.wait.sent_at_once()
        pdu = PDU(send.npdu.encode())
        pdu.pduDestination = station_address(send.station) if send.station else LocalBroadcast()
        pdu.pduExpectingReply, pdu.pduNetworkPriority = send.npdu.expects_reply, send.npdu.priority
        await adapter.request(pdu)

    def receive(
        self, port: Port, station: bytes, npdu: Npdu, is_broadcast: bool, arrival: Arrival
    ) -> asyncio.Task[bool] | None:
        """See `link.Receiver`."""
        adapter, incoming = (
            self._adapter_of[port],
            Incoming(port, station, npdu, is_broadcast, arrival),
        )
        actions = self._layer.receive(incoming, self._loop.time())
        if port.network != adapter.adapterNet:
            self._renumbered(port)
        if npdu.message_type in _ANSWERS_TO_THE_PROGRAM:
            with suppress(DecodingError):  # which the network layer has counted
                message = _network_message(incoming)
                _ANSWERS_TO_THE_PROGRAM[npdu.message_type](self.app, adapter, message)
        return self._perform(actions)

    def _perform(self, actions: Iterable[Action]) -> asyncio.Task[bool] | None:
        work = None
        for action in () if self._closed else actions:
            match action:
                case Send():
                    self._send(action, None)
                case Deliver() if self._has_room():
                    work = self._tasks.start(self._deliver(action))
                case Search(network, questions):
                    self._start_search(network, questions)
                case Found(network):
                    self._end_search(network)
                case Rejected(network, reason):
                    self.transactions.network_rejected(network, reason)
                case Conflict(incoming, claim):
                    self._report_conflict(incoming, claim)
        return work

    def _report_conflict(self, incoming: Incoming, claim: str) -> None:
        """Nothing tells us when it is mended, so it is a problem until it has not recurred."""
        router = f"{station_address(incoming.station)} on network {incoming.port.network}"
        message = f"another router, {router}, {claim}"
        if self._conflict is None or self._conflict[0] != message:
            self._log.write(_logger, logging.WARNING, message, self)
        if self._conflict is not None:
            self._conflict[1].cancel()
        self._conflict = message, self._loop.call_later(CONFLICT_TIME, self._forget_conflict)
        for part in self._parts.values():
            part.fail(message, log=False)

    def _forget_conflict(self) -> None:
        self._conflict = None
        self._log.write(
            _logger, logging.WARNING, "the other router has gone quiet", self, good=True
        )
        for part in self._parts.values():
            part.recover()

    def _send(self, send: Send, options: SendOptions | None) -> None:
        try:
            if (link := self._adapter_of[send.port].link) is not None:
                link.send(send, options)
            elif self._has_room():
                self._tasks.start(self.transmit(send, options))
        except Dropped as dropped:
            self.drops[dropped.reason] += 1
        except CommuncationError:
            pass  # the link has counted it, and its node reports why
        else:
            if send.forwards is not None and send.forwards.npdu.destination is not None:
                self._routed[send.forwards.port, send.port] += 1

    def _has_room(self) -> bool:
        if full := len(self._tasks) >= MAX_TASKS:
            self.drops["bacnet_busy"] += 1
        return not full

    async def _deliver(self, action: Deliver) -> bool:
        """Say whether the application took the APDU. If not, it is counted."""
        incoming, first = action.incoming, self._layer.ports[0]
        npdu, sender = incoming.npdu, station_address(incoming.station)
        if npdu.source is not None:
            route = sender if settings.route_aware and incoming.port is first else None
            sender = RemoteStation(*npdu.source, route=route)
        elif incoming.port is not first:
            sender = RemoteStation(incoming.port.network, incoming.station)
        sender.asked_at = action.asked_at  # bacpypes3 sends the answer to this same object
        destination = self.local_adapter.adapterAddr
        if npdu.is_broadcast(incoming.in_link_broadcast):
            destination = GlobalBroadcast() if npdu.is_global else LocalBroadcast()
        pdu = PDU(npdu.data, source=sender, destination=destination, user_data=incoming.arrival)
        pdu.pduExpectingReply, pdu.pduNetworkPriority = npdu.expects_reply, npdu.priority
        try:
            await self.response(pdu)
        except Dropped as dropped:
            self.drops[dropped.reason] += 1
        except (Exception, ErrorRejectAbortNack) as error:  # the second is no Exception
            self.drops[MALFORMED] += 1
            _logger.debug("bacpypes3 rejected a message: %r", error, exc_info=error)
        else:
            return True
        return False

    def _start_search(self, network: int, questions: list[Send]) -> None:
        def give_up(*_: object) -> None:
            wait.end()
            self._end_search(network)
            self._perform(self._layer.end_search(network, self._loop.time()))

        wait = AnswerWait(give_up, give_up if len(questions) == 1 else lambda outcome: None)
        wait.timer.start(lambda: max(SEARCH_TIME, self.transactions.allowance()))
        search = self._searches[network] = self._loop.create_future()
        search.add_done_callback(lambda _: wait.end())
        for question in questions:
            self._send(question, SendOptions(wait, SEARCH_TIME))

    def _end_search(self, network: int) -> None:
        if (search := self._searches.pop(network, None)) is not None:
            search.set_result(None)

    def _add_foreign(self, server: Any, network: int | None, address: Any) -> Adapter:
        station = bytes(getattr(address, "addrAddr", None) or b"")
        port = Port(network, station, BacnetLink.max_npdu, len(self.adapters) + 1)
        self._add(adapter := Adapter(self, port, address, None))
        comm.bind(adapter, server)
        if (described := self._port_object(adapter)) is not None:
            port.port_id = described.objectIdentifier[1]
        return adapter

    def _add(self, adapter: Adapter) -> None:
        port = adapter.port
        self.adapters[port.network] = self._adapter_of[port] = adapter
        self.local_adapter = self.local_adapter or adapter  # type: ignore[has-type]
        self._routes.ports[port.network] = port
        self._layer.ports.append(port)

    def _renumbered(self, port: Port) -> None:
        adapter = self._adapter_of[port]
        self.adapters[port.network] = self.adapters.pop(adapter.adapterNet)
        quality = NetworkNumberQuality("learned" if port.is_learned else "configured")
        adapter.adapterNet, adapter.adapterNetConfigured = port.network, quality
        self._routes.renumber(port)
        if (described := self._port_object(adapter)) is not None:
            described.networkNumber, described.networkNumberQuality = port.network, quality

    def _port_object(self, adapter: Adapter) -> NetworkPortObject | None:
        """The object for which bacpypes3 has opened that link."""
        names = (name for name, link in self.app.link_layers.items() if link is adapter.clientPeer)
        return next(filter(None, map(self.app.get_object_id, names)), None)

    def _figures(self) -> Iterator[Figure]:
        for port, adapter in self._adapter_of.items():
            labels = {
                "network": str(port.network or "unknown"),
                "link": adapter.link.kind if adapter.link else "other",
                "address": str(adapter.adapterAddr),
            }
            yield Figure("port", "A BACnet network that we are on, and our address.", 1, labels)
            yield from adapter.link.figures() if adapter.link else ()
        yield Figure("routes", "Networks that lie behind other routers.", len(self._routes))
        for network in sorted(self._routes)[:MAX_LISTED]:
            port, router = self._routes[network]
            via = RemoteStation(port.network, router) if port.network else station_address(router)
            labels = {"network": str(network), "router": str(via)}
            yield Figure("route", "A network behind another router.", 1, labels)
        for source in self._layer.ports:
            for port in (each for each in self._layer.ports if each is not source):
                labels = {"from": str(source.network), "to": str(port.network)}
                meaning = "Messages that were passed from one network to another."
                yield Figure("routed_total", meaning, self._routed[source, port], labels)


def _split(address: Address) -> tuple[NetworkAddress | None, bytes]:
    """The NPDU's destination, and the station on the first link if the address names one."""
    station = bytes(address.addrAddr or b"")
    if address.is_globalbroadcast:
        destination = NetworkAddress(ALL_NETWORKS)
    elif address.addrNet is not None:
        destination = NetworkAddress(address.addrNet, station)
    elif station or address.is_localbroadcast:
        return None, station
    else:
        raise CommuncationError("addressingError")
    routed = settings.route_aware and address.addrRoute is not None
    return destination, bytes(address.addrRoute.addrAddr) if routed else b""


def _network_message(incoming: Incoming) -> NPDU:
    """As bacpypes3 would have decoded it."""
    npdu = NPDU.decode(PDU(incoming.npdu.encode(), source=station_address(incoming.station)))
    message = npdu_types[npdu.npduNetMessage].decode(npdu)
    NPCI.update(message, npdu)
    return message
