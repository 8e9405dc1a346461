"""A server's observers, and how their notifications are sent (RFC 7641 section 4.5)."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from aiocoap import SERVICE_UNAVAILABLE, Message, error

from aiolobac.coap.message_socket import Content, MessageSocket
from aiolobac.coap.outbox import Outbox
from aiolobac.coap.remote import Remote
from aiolobac.coap.transmission import Transmission

MAX_OBSERVERS = 1024
MAX_UNCONFIRMED = 31
MAX_UNCONFIRMED_SECONDS = 60.0
"""After this many NON notifications, or seconds, the next is confirmable. That is how we learn
that an observer has gone."""

_IDS_REMEMBERED = 4096


@dataclass(eq=False)
class _Observer:
    remote: Remote
    token: bytes
    stop_rendering: Callable[[], None]
    confirmed_at: float
    unconfirmed: int = 0
    wants_confirmable: bool = False
    transmission: Transmission | None = field(default=None, repr=False)


class Observers:
    def __init__(
        self,
        socket: MessageSocket,
        outbox: Outbox,
        on_failure: Callable[[Transmission, Exception], None],
    ) -> None:
        """`on_failure` is told of a notification that did not get through."""
        self._socket, self._outbox, self._on_failure = socket, outbox, on_failure
        self._loop = asyncio.get_running_loop()
        self._observers: dict[tuple[Remote, bytes], _Observer] = {}
        self._by_message_id: dict[tuple[Remote, int], _Observer] = {}
        """For the latest NON notifications, since a Reset names nothing but the message ID."""

    def __contains__(self, remote_and_token: tuple[Remote, bytes]) -> bool:
        return remote_and_token in self._observers

    def add(self, first: Content, stop_rendering: Callable[[], None]) -> Callable[[], object]:
        """Register an observer. Call the result when its resource sends nothing more."""
        if len(self._observers) >= MAX_OBSERVERS:
            self._make_room()
        observer = _Observer(first.remote, first.token, stop_rendering, self._loop.time())
        self._observers[first.remote, first.token] = observer
        return partial(self._forget, observer)

    def notify(self, content: Content, *, confirmable: bool) -> None:
        """Send a notification, or the observation's last response. It replaces one that waits."""
        observer = self._observers[content.remote, content.token]
        observer.wants_confirmable = confirmable
        older = observer.transmission
        if older is not None and (older.is_confirmable or not self._needs_ack(observer)):
            older.update(content)
            return
        if older is not None:
            self._outbox.withdraw(older)
            self._socket.drops["coap_stale_notification"] += 1
        self._send(observer, content)

    def token_reused(self, remote: Remote, token: bytes) -> None:
        """A new request has come with this token: the observer leaves, or registers again."""
        if (observer := self._observers.get((remote, token))) is not None:
            self._drop(observer, None)

    def reset(self, remote: Remote, mid: int) -> None:
        if (observer := self._by_message_id.pop((remote, mid), None)) is not None:
            self._drop(observer, "coap_observer_reset")

    def peer_lost(self, remote: Remote) -> None:
        for observer in [each for each in self._observers.values() if each.remote == remote]:
            self._drop(observer, "coap_observer_lost")

    def _needs_ack(self, observer: _Observer) -> bool:
        return (
            observer.wants_confirmable
            or observer.unconfirmed >= MAX_UNCONFIRMED
            or self._loop.time() - observer.confirmed_at >= MAX_UNCONFIRMED_SECONDS
        )

    def _send(self, observer: _Observer, content: Content) -> None:
        on_end, confirmable = partial(self._ended, observer), self._needs_ack(observer)
        observer.transmission = self._outbox.add(content, on_end, confirmable=confirmable)

    def _ended(self, observer: _Observer, sent: Transmission, failure: Exception | None) -> None:
        observer.transmission = None
        if isinstance(failure, error.MessageError):
            self._drop(observer, "coap_observer_reset")
        elif failure is not None:
            self._drop(observer, "coap_observer_lost")
            self._on_failure(sent, failure)
        else:
            if sent.is_confirmable:
                observer.confirmed_at, observer.unconfirmed = self._loop.time(), 0
            else:
                self._remember(observer, sent.sent_ids)
            if sent.is_outdated:
                self._send(observer, sent.content)

    def _remember(self, observer: _Observer, message_ids: set[int]) -> None:
        observer.unconfirmed += len(message_ids)
        for mid in message_ids:
            self._by_message_id[observer.remote, mid] = observer
        while len(self._by_message_id) > _IDS_REMEMBERED:
            del self._by_message_id[next(iter(self._by_message_id))]

    def _make_room(self) -> None:
        """Of the host with the most observations, drop the one confirmed longest ago."""
        counts = Counter(each.remote.host for each in self._observers.values())
        observer = min(
            self._observers.values(),
            key=lambda each: (-counts[each.remote.host], each.confirmed_at),
        )
        self._drop(observer, "coap_observer_evicted")
        notice = Message(code=SERVICE_UNAVAILABLE, payload=b"too many observers")
        notice.remote, notice.token = observer.remote, observer.token
        self._socket.send_unconfirmed(Content.of(notice))

    def _drop(self, observer: _Observer, reason: str | None) -> None:
        if observer.transmission is not None:
            self._outbox.withdraw(observer.transmission)
        if self._forget(observer):
            observer.stop_rendering()
            if reason is not None:
                self._socket.drops[reason] += 1

    def _forget(self, observer: _Observer) -> bool:
        key = observer.remote, observer.token
        if is_current := self._observers.get(key) is observer:
            del self._observers[key]
        return is_current
