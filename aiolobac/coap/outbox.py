"""All the messages that a context has under way.

A peer gets one confirmable request at a time, and one confirmable response (NSTART is 1, RFC 7252
section 4.7). The others wait here in order.
"""

import asyncio
from collections.abc import Callable, Set
from typing import TypeAlias

from aiocoap import RST, Message, error

from aiolobac.coap.errors import PartlySent, RequestNotSent
from aiolobac.coap.message_socket import Content, MessageSocket
from aiolobac.coap.remote import Remote
from aiolobac.coap.transmission import Transmission

MAX_HELD = 1024
"""The limit for NON messages in the queue, for delayed responses to groups, and for the separate
responses to one client."""

OnEnd: TypeAlias = Callable[[Transmission, Exception | None], object]


class Outbox:
    def __init__(self, socket: MessageSocket) -> None:
        self._socket, self._loop = socket, asyncio.get_running_loop()
        self._on_end: dict[Transmission, OnEnd] = {}
        self._lines: dict[tuple[Remote, bool], list[Transmission]] = {}
        """The confirmable requests, or responses, for a peer. Only the first is being sent."""

    def add(self, content: Content, on_end: OnEnd, *, confirmable: bool) -> Transmission:
        """`on_end` is called when the message has got through or has failed."""
        transmission = Transmission(self._socket, content, self._ended, confirmable=confirmable)
        self._on_end[transmission] = on_end
        if confirmable:
            line = self._lines.setdefault((content.remote, content.is_request), [])
            line.append(transmission)
            if len(line) > 1:
                return transmission
        transmission.start()
        return transmission

    def has_room(self, content: Content, *, confirmable: bool) -> bool:
        if not confirmable:
            return len(self._on_end) - sum(map(len, self._lines.values())) < MAX_HELD
        # Each waiting request has a caller that waits with it, so those need no limit.
        return content.is_request or len(self._lines.get((content.remote, False), ())) < MAX_HELD

    def withdraw(self, transmission: Transmission) -> None:
        if transmission in self._on_end:
            transmission.withdraw()
            self._remove(transmission)

    def withdraw_all_for(self, remote: Remote, *, except_requests: Set[bytes]) -> None:
        """Requests whose CoAP token is in `except_requests` stay."""
        for transmission in [each for each in self._on_end if each.content.remote == remote]:
            content = transmission.content
            if not (content.is_request and content.token in except_requests):
                self.withdraw(transmission)

    def answered(self, answer: Message) -> bool:
        """Take an ACK or a Reset, and return whether it was for a confirmable message of ours."""
        for is_request in True, False:
            line = self._lines.get((answer.remote, is_request))
            if not (line and line[0].was_sent_as(answer.mid)):
                continue
            if answer.mtype is RST:
                line[0].end(error.MessageError())
            elif not answer.code or answer.token == line[0].content.token:
                line[0].got_through(answer.mid)
            else:  # the peer took our request for an older one with the same ID
                self._socket.drops["coap_wrong_token"] += 1
            return True
        return False

    def close(self) -> None:
        """Withdraw the requests. A response that is in the node's queue already may still leave."""
        for (_, is_request), line in self._lines.items():
            if not is_request and len(line) > 1:
                self._socket.drops["closed_unsent"] += len(line) - 1
        for transmission in list(self._on_end):
            if not transmission.content.is_request:
                transmission.stop()
            self.withdraw(transmission)

    def _ended(self, transmission: Transmission, failure: Exception | None) -> None:
        on_end = self._on_end[transmission]
        self._remove(transmission, after_outage=isinstance(failure, PartlySent | RequestNotSent))
        on_end(transmission, failure)

    def _remove(self, transmission: Transmission, *, after_outage: bool = False) -> None:
        del self._on_end[transmission]
        if not transmission.is_confirmable:
            return
        key = transmission.content.remote, transmission.content.is_request
        line = self._lines[key]
        was_first = line[0] is transmission
        line.remove(transmission)
        if not line:
            del self._lines[key]
        elif was_first:  # not at once, because the program may be cancelling the next one too
            self._loop.call_soon(self._start_if_wanted, line[0], after_outage)

    def _start_if_wanted(self, transmission: Transmission, after_outage: bool) -> None:
        if transmission in self._on_end:
            transmission.start(after_outage=after_outage)
