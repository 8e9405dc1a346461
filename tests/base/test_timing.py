import pytest

from aiolobac.base.answer_timer import GRACE, AnswerTimer
from aiolobac.base.backlog import Outcome, QueuedMessage
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.ipv6.clock import Clock


def test_a_bucket_allows_a_burst_then_its_rate_and_has_a_limited_debt():
    bucket = TokenBucket(4, per_second=2)
    assert [bucket.take(10) for _ in range(5)] == [True] * 4 + [False]
    assert [bucket.take(time) for time in (10.4, 10.5, 10.6)] == [False, True, False]
    bucket.charge(20, 100)
    assert (bucket.level(20), bucket.level(21), bucket.level(99)) == (-2, 0, 4)


class Rig:
    def __init__(self, timeout):
        self.clock, self.fired, self.not_sent = Clock(0), [], []
        self.timer = AnswerTimer(self.clock, self.time_out, self.not_sent.append)
        self.timer.follow(request := QueuedMessage())
        self.timer.start(timeout)
        self.request = request

    def time_out(self):
        self.fired.append(self.clock.now)

    def run_until(self, end):
        while self.clock.deadline <= end:
            self.clock.advance(self.clock.deadline)
        self.clock.advance(end)

    def settle(self, outcome, left_at=None):
        self.request.outcome, self.request.left_at = outcome, left_at
        self.request.on_settled(self.request)


@pytest.mark.parametrize(
    ("outcome", "left_at", "due"),
    [(Outcome.LEFT, 11, 13), (Outcome.UNKNOWN, None, 12), (Outcome.EXPIRED, None, 12)],
)
def test_the_timer_runs_from_the_last_octet(outcome, left_at, due):
    rig = Rig(2)
    rig.run_until(10)
    rig.settle(outcome, left_at)
    rig.run_until(100)
    assert rig.fired == [due]
    assert rig.not_sent == [rig.request] * (outcome is Outcome.EXPIRED)


def test_the_timeout_grows_if_the_ring_slows_down():
    rig = Rig(lambda: 2 if rig.clock.now < 1 else 5)
    rig.settle(Outcome.LEFT, 0)
    rig.run_until(100)
    assert rig.fired == [5]


def test_a_program_that_was_blocked_gets_time_to_read_the_answer():
    rig = Rig(2)
    rig.settle(Outcome.LEFT, 0)
    rig.clock.advance(30)
    rig.run_until(100)
    assert rig.fired == [30 + GRACE]
