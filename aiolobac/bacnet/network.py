"""The network layer (Clause 6) of a device or a router, as a pure machine.

Each call returns what to do, as a list of actions. With one port it is a device's network layer,
and with more it also routes. The device's own address is the one that it has on the first port.
"""

from collections.abc import Iterable, Iterator, MutableMapping

from aiolobac.bacnet.network_types import (
    Action,
    Conflict,
    Deliver,
    Found,
    Incoming,
    MessageType,
    Port,
    Rejected,
    RejectReason,
    Route,
    Search,
    Send,
    Undeliverable,
)
from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.mstp.npdu import ALL_NETWORKS, MALFORMED, NetworkAddress, Npdu

MAX_ROUTES = 4096
MAX_SEARCHES, MAX_HELD = 16, 16
"""Networks that we look for at once for other stations, and messages that wait for each."""
BUSY_TIME = 30.0
"""Seconds after which a router that said that it is busy counts as available (6.6.3.6)."""
_CONFIGURED = 1  # the flag of Network-Number-Is
_LIST_HEADER = 3  # the octets before the networks in an I-Am-Router-To-Network

_KNOWN_TYPES = frozenset(MessageType)


class NetworkLayer:
    def __init__(self, routes: MutableMapping[int, Route], drops: DropCounter) -> None:
        self.ports: list[Port] = []
        self.routes = routes
        """To the networks beyond our own, with the oldest first."""
        self._drops = drops
        self._held: dict[int, list[Incoming]] = {}  # for each network that we look for
        self._busy_until: dict[int, float] = {}  # only for networks in `routes`

    @property
    def is_router(self) -> bool:
        return len(self.ports) > 1

    def announce(self) -> list[Action]:
        """What a router says when it starts (6.6.2). Only a rival answers the last question."""
        actions: list[Action] = []
        for port in self.ports if self.is_router else ():
            actions += _lists(port, MessageType.I_AM_ROUTER, self._reachable_from(port))
            actions += _network_number_is(port)
            for other in self._ports_except(port):
                actions.append(_who_is_router(port, other.network or 0))
        return actions

    def knows(self, network: int) -> bool:
        return network == ALL_NETWORKS or self._port_towards(network) is not None

    def search(self, network: int, not_on: Port | None = None) -> list[Action]:
        """Look for the router to a network, unless we are doing so already (6.5.3)."""
        if network in self._held:
            return []
        self._held[network] = []
        return [Search(network, [_who_is_router(p, network) for p in self._ports_except(not_on)])]

    def end_search(self, network: int, now: float) -> list[Action]:
        """Forward the messages that have waited for this network, or else reject them."""
        return [
            action
            for incoming in self._held.pop(network, ())
            for action in self._guarded(incoming, self._forward(incoming, now))
        ]

    def send(self, npdu: Npdu, station: bytes, origin: Port | None = None) -> list[Send]:
        """A message of our own device, from its address on `origin`. Raises `Undeliverable`.

        It goes to `station` on the first port if the NPDU names no destination. If both are
        given, `station` is the router to use when the table has no other port for the network.
        """
        first, origin = self.ports[0], origin or self.ports[0]
        if npdu.destination is None:
            sends = [Send(first, station, npdu)]
        elif station and self._port_towards(npdu.destination.network) in (None, first):
            direct = npdu.destination.network == first.network
            sends = [self._next_hop(npdu) if direct else Send(first, station, npdu)]
        elif npdu.is_global:
            sends = [Send(port, b"", npdu) for port in self.ports]
        else:
            sends = [self._next_hop(npdu)]
        if origin.network is not None and origin.address:
            ours = NetworkAddress(origin.network, origin.address)
            sends = [
                each if each.port is origin else each._replace(npdu=each.npdu._replace(source=ours))
                for each in sends
            ]
        return list(self._sendable(sends))

    def receive(self, incoming: Incoming, now: float) -> list[Action]:
        return self._guarded(incoming, self._receive(incoming, now))

    def _guarded(self, incoming: Incoming, steps: Iterator[Action]) -> list[Action]:
        """Collect the actions. If the message is dropped on the way, count it."""
        actions: list[Action] = []
        try:
            actions.extend(steps)  # which keeps what came before the exception
        except Dropped as dropped:
            self._drops[dropped.reason] += 1
            if isinstance(dropped, Undeliverable):
                actions += _reject(incoming, dropped.reject_reason)
        return actions

    def _receive(self, incoming: Incoming, now: float) -> Iterator[Action]:
        npdu, port = incoming.npdu, incoming.port
        if npdu.source is not None:
            network = npdu.source.network
            if self._port_on(network) is not None:
                claim = f"forwards from network {network}, which is ours, or makes a loop"
                yield self._conflict(incoming, claim)
                raise Dropped("bacnet_loop")
            yield from self._learn(network, incoming, now)
        if npdu.is_broadcast(incoming.in_link_broadcast) and not npdu.may_be_broadcast:
            raise Dropped("bacnet_broadcast_confirmed")
        if npdu.destination is None:
            yield from self._take(incoming, port, now)
            return
        network, station = npdu.destination
        own_port = self._port_on(network)
        if own_port is not None and station and station == own_port.address:
            yield from self._take(incoming, own_port, now)
            return
        if npdu.is_global or (not station and own_port is self.ports[0] and own_port is not port):
            yield from self._take(incoming, self.ports[0], now)
        if not self.is_router:
            return  # Clause 6.5.2.1
        if self.knows(network) or not self._can_hold(incoming, network):
            yield from self._forward(incoming, now)
        else:
            yield from self.search(network, not_on=port)
            self._held[network].append(incoming)

    def _can_hold(self, incoming: Incoming, network: int) -> bool:
        if incoming.npdu.hop_count <= 1 or network == 0:
            return False
        if network in self._held:
            return len(self._held[network]) < MAX_HELD
        return len(self._held) < MAX_SEARCHES

    def _forward(self, incoming: Incoming, now: float) -> Iterator[Action]:
        """Clause 6.5.4."""
        npdu, port = incoming.npdu, incoming.port
        assert npdu.destination is not None
        network = npdu.destination.network
        if npdu.hop_count <= (0 if self._port_on(network) else 1):
            raise Dropped("bacnet_hop_count")
        onward = npdu._replace(source=_origin(incoming), hop_count=npdu.hop_count - 1)
        if npdu.is_global:
            yield from self._sendable(
                [Send(other, b"", onward, incoming) for other in self._ports_except(port)]
            )
            return
        towards = self._port_towards(network)
        if towards in (None, port) and incoming.in_link_broadcast:
            return  # every router has heard it, and it may be another's to forward
        if towards is port:
            yield from _reject(incoming, RejectReason.NO_ROUTE)
            raise Dropped("bacnet_loop")
        if self._busy_until.get(network, now) > now:
            raise Undeliverable(RejectReason.BUSY)
        if npdu.message_type == MessageType.REJECT:
            self._forget_rejected_route(incoming)
        yield from self._sendable([self._next_hop(onward)._replace(forwards=incoming)])

    def _next_hop(self, npdu: Npdu) -> Send:
        assert npdu.destination is not None
        network, station = npdu.destination
        if (port := self._port_on(network)) is not None:
            return Send(port, station, npdu._replace(destination=None))
        if (route := self.routes.get(network)) is None:
            raise Undeliverable(RejectReason.NO_ROUTE)
        return Send(route.port, route.router, npdu)

    def _sendable(self, sends: list[Send]) -> Iterator[Send]:
        """A global broadcast that is too long for one link still goes to the others."""
        for send in sends:
            if send.station and send.port.address and len(send.station) != len(send.port.address):
                raise Undeliverable(RejectReason.BAD_ADDRESS)
            if len(send.npdu.encode()) <= send.port.max_npdu:
                yield send
            elif send.npdu.is_global:
                self._drops["bacnet_too_long"] += 1
            else:
                raise Undeliverable(RejectReason.TOO_LONG)

    def _take(self, incoming: Incoming, asked_at: Port, now: float) -> Iterator[Action]:
        """A message for this device itself (6.5.2 and 6.6.3)."""
        npdu = incoming.npdu
        match npdu.message_type:
            case None:
                yield Deliver(incoming, asked_at)
            case MessageType.WHO_IS_ROUTER if self.is_router:
                yield from self._answer_who_is_router(incoming)
            case MessageType.I_AM_ROUTER:
                yield from self._learn_announced(incoming, now)
            case MessageType.REJECT:
                yield from self._rejected(incoming)
            case MessageType.ROUTER_BUSY | MessageType.ROUTER_AVAILABLE if self.is_router:
                yield from self._set_busy(incoming, now)
            case MessageType.INITIALIZE_ROUTING_TABLE if self.is_router:
                yield self._routing_table(incoming)
            case MessageType.WHAT_IS_NETWORK_NUMBER if _is_local(npdu):
                # Asked by broadcast, a router answers at once, so a device need not (6.4.19).
                if not (incoming.in_link_broadcast and incoming.port.is_learned):
                    yield from _network_number_is(incoming.port)
            case MessageType.NETWORK_NUMBER_IS if _is_local(npdu):
                yield from self._learn_number(incoming)
            case unknown if unknown not in _KNOWN_TYPES:
                yield from self._refuse_unknown(incoming)

    def _refuse_unknown(self, incoming: Incoming) -> Iterator[Action]:
        """A broadcast gets no Reject, since every router would send one."""
        self._drops[MALFORMED] += 1
        if self.is_router and not incoming.npdu.is_broadcast(incoming.in_link_broadcast):
            yield from _reject(incoming, RejectReason.UNKNOWN_TYPE)

    def _answer_who_is_router(self, incoming: Incoming) -> Iterator[Action]:
        """Clause 6.6.3.2."""
        port, wanted = incoming.port, _networks(incoming.npdu.data)
        if not wanted:
            yield from _lists(port, MessageType.I_AM_ROUTER, self._reachable_from(port))
        elif (towards := self._port_towards(wanted[0])) is None:
            question = Npdu(
                wanted[0].to_bytes(2), MessageType.WHO_IS_ROUTER, source=_origin(incoming)
            )
            if incoming.npdu.destination is None:  # a global one is forwarded as it is
                yield from (Send(p, b"", question, incoming) for p in self._ports_except(port))
        elif towards is not port:
            yield from _lists(port, MessageType.I_AM_ROUTER, wanted[:1])

    def _learn_announced(self, incoming: Incoming, now: float) -> Iterator[Action]:
        """Clause 6.6.3.3."""
        learned = []
        for network in _networks(incoming.npdu.data):
            if self._port_on(network) is None:
                learned += [network] if 0 < network < ALL_NETWORKS else []
            elif self.is_router:
                yield self._conflict(incoming, f"claims network {network}, which is ours")
        yield from self._repeat(incoming, learned)
        for network in learned:
            yield from self._learn(network, incoming, now)

    def _repeat(self, incoming: Incoming, networks: list[int]) -> Iterator[Action]:
        """Say on our other networks what a router has said about these."""
        assert incoming.npdu.message_type is not None
        if not incoming.npdu.is_global:  # that is forwarded as it is
            for port in self._ports_except(incoming.port):
                for send in _lists(port, incoming.npdu.message_type, networks):
                    yield send._replace(forwards=incoming)

    def _learn(self, network: int, incoming: Incoming, now: float) -> Iterator[Action]:
        route = Route(incoming.port, incoming.station)
        if network != 0 and self.routes.get(network) != route:
            self._forget(network)
            self.routes[network] = route
            if len(self.routes) > MAX_ROUTES:
                self._forget(next(iter(self.routes)))
        if network in self._held:
            yield Found(network)
            yield from self.end_search(network, now)

    def _forget(self, network: int) -> None:
        self.routes.pop(network, None)
        self._busy_until.pop(network, None)

    def _rejected(self, incoming: Incoming) -> Iterator[Action]:
        """Only the router that we use for a network is believed about it."""
        if len(data := incoming.npdu.data) < 3:
            raise Dropped(MALFORMED)
        network, sender = int.from_bytes(data[1:3]), Route(incoming.port, incoming.station)
        if self._port_on(network) is None and self.routes.get(network, sender) == sender:
            self._forget_rejected_route(incoming)
            yield Rejected(network, data[0])

    def _forget_rejected_route(self, incoming: Incoming) -> None:
        """The next message then looks for another router."""
        data = incoming.npdu.data
        if len(data) >= 3 and data[0] == RejectReason.NO_ROUTE:
            network = int.from_bytes(data[1:3])
            if self.routes.get(network) == (incoming.port, incoming.station):
                self._forget(network)

    def _set_busy(self, incoming: Incoming, now: float) -> Iterator[Action]:
        """Clauses 6.6.3.6 and 6.6.3.7. An empty list means all the networks of that router."""
        sender = Route(incoming.port, incoming.station)
        named = _networks(incoming.npdu.data) or list(self.routes)
        networks = [network for network in named if self.routes.get(network) == sender]
        busy = incoming.npdu.message_type == MessageType.ROUTER_BUSY
        self._busy_until |= dict.fromkeys(networks, now + BUSY_TIME * busy)
        yield from self._repeat(incoming, networks)

    def _routing_table(self, incoming: Incoming) -> Send:
        """Clause 6.4.7. A request with no ports asks for the table. Nobody may write ours."""
        if incoming.npdu.data[:1] != b"\0":
            raise Dropped(MALFORMED)
        table = bytes([len(self.ports)])
        for port in self.ports:
            table += (port.network or 0).to_bytes(2) + bytes([port.port_id % 256, 0])
        return _answer(incoming, MessageType.INITIALIZE_ROUTING_TABLE_ACK, table)

    def _learn_number(self, incoming: Incoming) -> Iterator[Action]:
        """Clause 6.4.20."""
        port, data = incoming.port, incoming.npdu.data
        if len(data) < 3 or not 0 < (number := int.from_bytes(data[:2])) < ALL_NETWORKS:
            raise Dropped(MALFORMED)
        if not self.is_router and (port.network is None or port.is_learned):
            port.network, port.is_learned = number, True
            self._forget(number)
        elif data[2] == _CONFIGURED and number != port.network:
            yield self._conflict(incoming, f"calls it {number}")

    def _conflict(self, incoming: Incoming, claim: str) -> Conflict:
        self._drops["bacnet_network_conflict"] += 1
        return Conflict(incoming, claim)

    def _port_on(self, network: int) -> Port | None:
        return next((port for port in self.ports if port.network == network), None)

    def _port_towards(self, network: int) -> Port | None:
        if (port := self._port_on(network)) is None and (route := self.routes.get(network)):
            return route.port
        return port

    def _ports_except(self, excepted: Port | None) -> list[Port]:
        return [port for port in self.ports if port is not excepted]

    def _reachable_from(self, port: Port) -> list[int]:
        near = [other.network for other in self._ports_except(port) if other.network is not None]
        return near + [network for network, route in self.routes.items() if route.port is not port]


def _is_local(npdu: Npdu) -> bool:
    return npdu.source is None and npdu.destination is None


def _origin(incoming: Incoming) -> NetworkAddress:
    return incoming.npdu.source or NetworkAddress(incoming.port.network or 0, incoming.station)


def _networks(data: bytes) -> list[int]:
    if len(data) % 2:
        raise Dropped(MALFORMED)
    return [int.from_bytes(data[at : at + 2]) for at in range(0, len(data), 2)]


def _lists(port: Port, message_type: int, networks: list[int]) -> Iterable[Send]:
    """Broadcast the networks, in as many messages as the link needs."""
    data = b"".join(network.to_bytes(2) for network in networks)
    size = (port.max_npdu - _LIST_HEADER) // 2 * 2
    return [
        Send(port, b"", Npdu(data[at : at + size], message_type))
        for at in range(0, len(data), size)
    ]


def _who_is_router(port: Port, network: int) -> Send:
    return Send(port, b"", Npdu(network.to_bytes(2), MessageType.WHO_IS_ROUTER))


def _network_number_is(port: Port) -> list[Send]:
    if port.network is None:
        return []
    data = port.network.to_bytes(2) + bytes([not port.is_learned])
    return [Send(port, b"", Npdu(data, MessageType.NETWORK_NUMBER_IS))]


def _answer(incoming: Incoming, message_type: MessageType, data: bytes) -> Send:
    asked = incoming.npdu
    answer = Npdu(data, message_type, destination=asked.source, priority=asked.priority)
    return Send(incoming.port, incoming.station, answer)


def _reject(incoming: Incoming, reason: RejectReason) -> list[Send]:
    """A Reject is never rejected, or two routers could go on for ever."""
    npdu = incoming.npdu
    if npdu.message_type == MessageType.REJECT:
        return []
    network = 0 if npdu.destination is None else npdu.destination.network
    return [_answer(incoming, MessageType.REJECT, bytes([reason]) + network.to_bytes(2))]
