"""Connects a transaction or a search with its messages in the node's queue.

bacpypes3 takes a PDU to be sent as soon as it is handed down. It does carry `pduUserData` between
its layers, so a transaction puts its `SendOptions` there, and the link adds the queued message to
the `AnswerWait` that they name.
"""

import asyncio
from collections.abc import Callable
from math import inf
from typing import NamedTuple

from aiolobac.base.answer_timer import AnswerTimer
from aiolobac.base.queue import Outcome
from aiolobac.link.sending import OutgoingMessage


class AnswerWait:
    """The wait for an answer. Its timer stands still while one of its messages is queued."""

    def __init__(self, on_timeout: Callable[[], None], on_lost: Callable[[Outcome], None]) -> None:
        """`on_lost` is called when a message has been dropped, so that no answer can come."""
        self._loop = asyncio.get_running_loop()
        self.timer = AnswerTimer(self._loop, on_timeout)
        self._on_lost = on_lost
        self.on_nothing_sent: Callable[[], None] = lambda: None
        """Called when the wait has ended, and it is sure that none of its messages left."""
        self.ended = False
        self._one_left = False
        self._unsettled: set[OutgoingMessage] = set()
        self._withdrawable: set[OutgoingMessage] = set()
        self._withdrawn: set[OutgoingMessage] = set()

    @property
    def may_have_left(self) -> bool:
        return self._one_left or any(message.may_have_left for message in self._unsettled)

    @property
    def nothing_sent(self) -> bool:
        """True only if that is sure. Until its withdrawal is confirmed, a message may leave."""
        unsure = (message.outcome is None for message in self._unsettled)
        return not (self.may_have_left or any(unsure))

    def sent_at_once(self) -> None:
        """For a link that has no queue."""
        self._one_left = True

    def follow(self, message: OutgoingMessage, options: "SendOptions") -> None:
        self._unsettled.add(message)
        if not options.send_after_end:
            self._withdrawable.add(message)
        self.wait_for(message, options)

    def wait_for(self, message: OutgoingMessage, options: "SendOptions") -> None:
        """Only time from this departure. It suits a question that the link must ask first."""
        self.timer.follow(message)
        message.add_done_callback(lambda _: self._settled(message, options))

    def withdraw(self) -> None:
        """Take back what an answer has made needless."""
        messages, self._withdrawable = self._withdrawable, set()
        self._withdrawn |= messages
        for message in messages:
            self.timer.forget(message)
            message.withdraw()

    def end(self) -> None:
        self.ended = True
        self.timer.stop()
        self.withdraw()
        self._report_if_nothing_sent()

    def _settled(self, message: OutgoingMessage, options: "SendOptions") -> None:
        assert message.outcome is not None
        self._one_left, wanted = self.may_have_left, message not in self._withdrawn
        for messages in self._unsettled, self._withdrawable, self._withdrawn:
            messages.discard(message)
        self._report_if_nothing_sent()
        if message.outcome is Outcome.UNKNOWN:  # the worker died, or hung for all this time
            lost = self._loop.time() >= message.queued_at + options.offline_timeout
        else:
            lost = message.outcome not in (Outcome.LEFT, Outcome.REPLACED)
        if lost and wanted and not self.ended:
            self._on_lost(message.outcome)

    def _report_if_nothing_sent(self) -> None:
        if self.ended and self.nothing_sent:
            self.on_nothing_sent()


class SendOptions(NamedTuple):
    """Who waits for the answer to a message, and for how long the message is worth sending."""

    wait: AnswerWait
    offline_timeout: float = inf
    deadline: float = inf
    """By the event loop's clock."""
    send_after_end: bool = False
    """True for a message that is still to be sent when the wait has ended, such as a reply."""

    @property
    def given_up(self) -> bool:
        return self.wait.ended and not self.send_after_end
