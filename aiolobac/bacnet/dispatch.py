"""Gives each outgoing NPDU its place in the node's queue, and its deadline.

Within BACnet's share the NPDU's priority decides first. Then our own device, each host that we
route for, and the broadcasts from other networks take turns.
"""

import asyncio
import errno
from collections.abc import Callable, Hashable
from functools import partial
from math import inf
from typing import TypeAlias

from bacpypes3.errors import CommuncationError, NetworkDown

from aiolobac.bacnet.answer_wait import SendOptions
from aiolobac.bacnet.broadcasts import BroadcastBudget
from aiolobac.bacnet.network_types import Arrival, MessageType, Send
from aiolobac.base.drops import DropCounter
from aiolobac.base.queue import Outcome
from aiolobac.link.sending import OutgoingMessage
from aiolobac.mstp.npdu import ApduType, Npdu

MAX_WAIT = 6.0
"""Seconds, by default, in which a forwarded message must leave. A client reuses an invoke ID after
its timeout, and would take the late reply for the answer to another request."""

Queue: TypeAlias = Callable[..., OutgoingMessage]
"""`send_nowait` or `sendto_nowait`, with all but the keywords filled in."""


class Dispatcher:
    def __init__(self, drops: DropCounter, octets_per_second: float, max_wait: float) -> None:
        self._drops, self._max_wait = drops, max_wait
        self._loop = asyncio.get_running_loop()
        self._budget = BroadcastBudget(octets_per_second)
        # These two hold only what is in the queue, which bounds them.
        self._withdraw_at_close: set[OutgoingMessage] = set()
        self._broadcasts: dict[Hashable, OutgoingMessage] = {}
        self._last_command: tuple[Hashable, object] = None, None
        """The content of the last broadcast that was not for discovery, and its key."""
        self._searching_host: Hashable | None = None
        """Whose Who-Is or Who-Has left last. The answers are charged to that host."""

    def send(self, send: Send, options: SendOptions | None, queue: Queue) -> None:
        """Raises `CommuncationError` if the node refuses a message that expects a reply."""
        queue = partial(queue, priority=send.npdu.priority)
        try:
            if send.forwards is not None:
                self._forward(send, send.forwards.arrival, queue)
            else:
                self._send_own(send, options, queue)
        except OSError as error:
            full = error.errno == errno.ENOBUFS
            self._drops["bacnet_no_room" if full else "closed_unsent"] += 1
            if send.npdu.expects_reply:  # for the rest, nobody is waiting to be told
                raise (
                    CommuncationError("abortOutOfResources") if full else NetworkDown()
                ) from error

    def heard(self, npdu: Npdu, octets: int) -> None:
        if npdu.is_announcement and self._searching_host is not None:
            self._budget.charge(self._searching_host, octets, self._loop.time())

    def close(self) -> None:
        """Withdraw what would need an answer, or is not ours. Our replies may still leave."""
        for message in list(self._withdraw_at_close):
            message.withdraw()

    def _send_own(self, send: Send, options: SendOptions | None, queue: Queue) -> None:
        npdu = send.npdu
        # Other networks can make a router search, so its searches have a budget too.
        if npdu.message_type == MessageType.WHO_IS_ROUTER and not self._admit("routers", npdu):
            return
        flow = ("own", "peers", send.station) if send.station else ("own", "everyone")
        if options is None:  # nothing waits for an answer, and saying it late does no harm
            queue(flow=flow, replace=replacement_key(npdu), if_full="drop")
            return
        if npdu.is_search:
            self._searching_host = None
        message = queue(
            flow=flow,
            expires=None if options.deadline == inf else self._seconds_until(options.deadline),
            offline_timeout=options.offline_timeout,
            replace=None if _is_discovery(npdu) else replacement_key(npdu),
            if_full="drop" if npdu.message_type is not None else "queue",
        )
        options.wait.follow(message, options)
        if not options.send_after_end:
            self._withdraw_on_close(message)

    def _forward(self, send: Send, arrival: Arrival, queue: Queue) -> None:
        npdu, host = send.npdu, arrival.host
        if (seconds := self._seconds_until(arrival.time + self._max_wait)) == 0:
            self._drops["bacnet_stale"] += 1
            return
        queue = partial(queue, expires=seconds, if_full="drop")
        if send.station:
            flow = host, npdu.source, send.station
            self._withdraw_on_close(queue(flow=flow, replace=replacement_key(npdu)))
        elif (key := self._merge_key(npdu)) in self._broadcasts:
            self._drops["bacnet_broadcast_merged"] += 1
        elif self._admit(host, npdu):

            def settled(message: OutgoingMessage) -> None:
                del self._broadcasts[key]
                if npdu.is_search and message.outcome is Outcome.LEFT:
                    self._searching_host = host

            message = self._broadcasts[key] = queue(flow=("broadcasts", host))
            message.add_done_callback(settled)
            self._withdraw_on_close(message)

    def _merge_key(self, npdu: Npdu) -> Hashable:
        """Commands merge only if no other came between them: on, off, on must end as on."""
        if _is_discovery(npdu):
            return _content(npdu)
        if self._last_command[0] != _content(npdu):
            self._last_command = _content(npdu), object()
        return self._last_command[1]

    def _admit(self, host: Hashable, npdu: Npdu) -> bool:
        now = self._loop.time()
        if self._budget.is_repeat(self._merge_key(npdu), now):
            self._drops["bacnet_broadcast_merged"] += 1
        elif not self._budget.admit(host, len(npdu.encode()), now):
            self._drops["bacnet_broadcast_limit"] += 1
        else:
            return True
        return False

    def _withdraw_on_close(self, message: OutgoingMessage) -> None:
        self._withdraw_at_close.add(message)
        message.add_done_callback(self._withdraw_at_close.discard)

    def _seconds_until(self, deadline: float) -> float:
        return max(0.0, deadline - self._loop.time())


def replacement_key(npdu: Npdu) -> Hashable | None:
    """What a message has in common with its retransmission, or with what makes it obsolete."""
    if _is_discovery(npdu):
        return _content(npdu)
    if (header := npdu.apdu_header) is None:
        return None
    segment = -1 if header.type is ApduType.SEGMENT_ACK else header.segment
    return npdu.source, npdu.destination, header.invoke_id, header.from_client, segment


def _is_discovery(npdu: Npdu) -> bool:
    """True if saying it once is as good as saying it twice, in any order."""
    if npdu.message_type is None:
        return npdu.is_search or npdu.is_announcement
    return npdu.message_type in _REPEATABLE


def _content(npdu: Npdu) -> Hashable:
    """All but the hop count, which changes as a message goes round a loop."""
    return npdu.source, npdu.destination, npdu.message_type, npdu.data


_REPEATABLE = frozenset(MessageType) - {MessageType.ROUTER_BUSY, MessageType.ROUTER_AVAILABLE}
