"""Gives each outgoing NPDU its place in the node's queue, and its deadline.

Within BACnet's share the NPDU's priority decides first. Then our own device, each host that we
route for, and the broadcasts from other networks take turns.
"""

import asyncio
import errno
from collections.abc import Callable, Hashable
from math import inf
from typing import Any

from bacpypes3.app import Application
from bacpypes3.errors import CommuncationError, NetworkDown
from bacpypes3.netservice import WHO_IS_ROUTER_TO_NETWORK_TIMEOUT
from bacpypes3.npdu import NPCI

from aiolobac.bacnet.answer_wait import AnswerWait, Arrival, SendOptions, take_over_timer
from aiolobac.bacnet.broadcasts import BroadcastBudget
from aiolobac.bacnet.messages import Message
from aiolobac.base.backlog import Outcome, Priority, Ticket
from aiolobac.base.drops import DropCounter

MAX_WAIT = 6.0
"""Seconds, by default, in which a forwarded message must leave. A client reuses an invoke ID after
its timeout, and would take the late reply for the answer to another request."""

Transmit = Callable[[Ticket], None]


class Dispatcher:
    def __init__(
        self, app: Application, drops: DropCounter, octets_per_second: float, max_wait: float
    ) -> None:
        self._app, self._drops, self._max_wait = app, drops, max_wait
        self._loop = asyncio.get_running_loop()
        self._budget = BroadcastBudget(octets_per_second, self._loop.time())
        # These hold only what is in the queue, which bounds them.
        self._waits: dict[Ticket, list[AnswerWait]] = {}
        self._revocable: set[Ticket] = set()
        self._broadcasts: dict[Hashable, Ticket] = {}
        self._latest: tuple[Hashable, object] = None, None
        """The last broadcast that was not for discovery, and its key."""
        self._asker: Hashable | None = None
        """The host whose Who-Is or Who-Has left last."""

    def send(self, message: Message, note: object, peer: Hashable | None, queue: Transmit) -> None:
        """Never waits. `note` is the PDU's user data, and a `peer` of None is everyone.

        Raises `CommuncationError` if the node refuses a message that expects a reply.
        """
        try:
            if isinstance(note, SendOptions):
                self._send_awaited(message, note, peer, queue)
            elif self._is_forwarded(message):
                self._forward(message, note, peer, queue)
            elif peer is None and message.is_discovery:
                self._announce(message, queue)
            else:
                self._send_unconfirmed(message, peer, queue)
        except OSError as error:
            full = error.errno == errno.ENOBUFS
            self._drops["bacnet_no_room" if full else "closed_unsent"] += 1
            if message.npdu.pduExpectingReply:  # for the rest, nobody is waiting to be told
                raise (
                    CommuncationError("abortOutOfResources") if full else NetworkDown()
                ) from error

    def heard(self, message: Message) -> None:
        if message.is_answer and self._asker is not None:
            self._budget.charge(self._asker, len(message.data), self._loop.time())

    def close(self) -> None:
        """Withdraw what would need an answer, or is not ours. Our replies may still leave."""
        for ticket in list(self._revocable):
            ticket.withdraw()

    def _send_awaited(
        self, message: Message, terms: SendOptions, peer: Hashable | None, queue: Transmit
    ) -> None:
        if terms.given_up:
            return
        if message.is_question:
            self._asker = None
        ticket = Ticket(
            flow=_own_flow(message, peer),
            expires=terms.expires,
            patience=terms.patience,
            key=None if message.is_question else message.twin_key(),
            on_settled=self._settled,
        )
        queue(ticket)
        self._attach(ticket, terms)
        if not terms.outlives:
            self._revocable.add(ticket)

    def _send_unconfirmed(self, message: Message, peer: Hashable | None, queue: Transmit) -> None:
        """It is as stale as a request would be, after as long out of the ring."""
        device = self._app.device_object
        patience = (device.numberOfApduRetries + 1) * device.apduTimeout / 1000
        flow, key = _own_flow(message, peer), message.twin_key()
        queue(Ticket(flow=flow, patience=patience, key=key, sheddable=message.is_discovery))

    def _announce(self, message: Message, queue: Transmit) -> None:
        """What we say to all waits for the ring however long that takes, unless it is a search."""
        key, searches = message.content, self._searches_for(message)
        if (ticket := self._broadcasts.get(key)) is None:
            # A router passes on what other routers say and ask, as if it were its own.
            relayed = message.is_for_network_layer and len(self._app.nsap.adapters) > 1
            if relayed and not self._admit("routers", message):
                return
            ticket = Ticket(
                flow=_own_flow(message, None),
                patience=WHO_IS_ROUTER_TO_NETWORK_TIMEOUT if searches else inf,
                sheddable=True,
                on_settled=self._settled,
            )
            self._broadcast(ticket, key, queue)
        for search in searches:
            terms = take_over_timer(search, "who_is_router_to_network", "_timeout_handle")
            self._attach(ticket, terms._replace(outlives=True))

    def _forward(
        self, message: Message, note: object, peer: Hashable | None, queue: Transmit
    ) -> None:
        source = message.npdu.npduSADR
        if not isinstance(note, Arrival):
            note = Arrival(self._loop.time(), (source.addrNet, source.addrAddr[:4]))
        host, priority = note.host, Priority(message.npdu.pduNetworkPriority)
        terms: dict[str, Any] = {"expires": note.time + self._max_wait, "sheddable": True}
        if peer is not None:
            flow = priority, host, str(source), peer
            ticket = Ticket(flow=flow, key=message.twin_key(), on_settled=self._settled, **terms)
            queue(ticket)
        elif (key := self._merge_key(message)) in self._broadcasts:
            self._drops["bacnet_broadcast_merged"] += 1
            return
        elif self._admit(host, message):

            def settled(ticket: Ticket) -> None:
                if message.is_question and ticket.outcome is Outcome.LEFT:
                    self._asker = host
                self._settled(ticket)

            ticket = Ticket(flow=(priority, "broadcasts", host), on_settled=settled, **terms)
            self._broadcast(ticket, key, queue)
        else:
            return
        self._revocable.add(ticket)

    def _merge_key(self, message: Message) -> Hashable:
        """Commands merge only if none came between them: on, off, on must end as on."""
        if message.is_discovery:
            return message.content
        if self._latest[0] != message.content:
            self._latest = message.content, object()
        return self._latest[1]

    def _admit(self, host: Hashable, message: Message) -> bool:
        now = self._loop.time()
        if self._budget.is_repeat(self._merge_key(message), now):
            self._drops["bacnet_broadcast_merged"] += 1
        elif not self._budget.admit(host, len(message.data), now):
            self._drops["bacnet_broadcast_limit"] += 1
        else:
            return True
        return False

    def _broadcast(self, ticket: Ticket, key: Hashable, queue: Transmit) -> None:
        queue(ticket)
        self._broadcasts[key] = ticket

    def _attach(self, ticket: Ticket, terms: SendOptions) -> None:
        self._waits.setdefault(ticket, []).append(terms.wait)
        terms.wait.queued(ticket, outlives=terms.outlives)

    def _settled(self, ticket: Ticket) -> None:
        self._revocable.discard(ticket)
        for key in [key for key, each in self._broadcasts.items() if each is ticket]:
            del self._broadcasts[key]
        for wait in self._waits.pop(ticket, ()):
            wait.settled(ticket)

    def _is_forwarded(self, message: Message) -> bool:
        if (source := message.npdu.npduSADR) is None:
            return False
        port = self._app.nsap.adapters.get(source.addrNet)
        return (
            port is None or port.adapterAddr is None or port.adapterAddr.addrAddr != source.addrAddr
        )

    def _searches_for(self, question: Message) -> list[Any]:
        """Those that a Who-Is-Router serves, and whose timer is still bacpypes3's."""
        if question.npdu.npduNetMessage != NPCI.whoIsRouterToNetwork:
            return []
        network = int.from_bytes(question.npdu.pduData) or None
        searches = self._app.nse.who_is_router_to_network_futures
        return [s for s in searches if s.network == network and not s._timeout_handle.cancelled()]


def _own_flow(message: Message, peer: Hashable | None) -> tuple[Hashable, ...]:
    share = ("everyone",) if peer is None else ("peers", peer)
    return Priority(message.npdu.pduNetworkPriority), "own", *share
