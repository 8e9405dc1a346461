"""The rules that every run must keep. It is told what programs do, and it taps the wire."""

import asyncio
import logging
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from hashlib import blake2s
from math import inf

from tests.simulation import limits

TOKEN, POLL = 0, 1
MARK = re.compile(rb"#(\d{6})#")
EXACT = 1e-6


def now():
    return asyncio.get_running_loop().time()


@dataclass(frozen=True)
class Promise:
    """What the manual says of one kind of request."""

    offline: float
    """It ends within this while its sender has no turn."""
    longest: float
    """It ends within this in any case."""
    late: float = inf
    """It is carried out at most so long after its last copy was on the wire."""
    forwarded: float = limits.FORWARDING
    """A router may send it on so long after its sender gave up."""
    repeats: int = 1
    """How often one run of a device's program may carry it out, if answers are lost."""
    needs_spare_turns: bool = False
    answer_lifetime: float = inf
    """The device drops an answer that has waited so long for a turn."""


@dataclass(eq=False)
class Request:
    number: int
    kind: str
    promise: Promise
    client: str
    source: int | None
    """The client's MAC address. None on the LAN."""
    target: int
    started: float
    delay: float = 0
    """How long the server takes."""
    size: int = 0
    """Of the answer, or of an upload."""
    expires: float = inf
    ended: float = inf
    outcome: str = "pending"
    copies: list = field(default_factory=list)
    """When each copy on the wire ended."""
    runs: Counter = field(default_factory=Counter)
    """How often it was carried out, by the run of the program that did it."""

    @property
    def mark(self):
        """Names the request on the wire."""
        return b"#%06d#" % self.number

    def answer_from(self, mac):
        return (b"=%06d=%03d=" % (self.number, mac)).ljust(self.size, b".")

    def __str__(self):
        return (
            f"{self.kind} {self.number} from {self.client} to {self.target}, "
            f"begun at {self.started:.3f}"
        )


class Violation(AssertionError):
    def __init__(self, rule, text):
        super().__init__(f"[{rule}] {text}")


class Checker(logging.Handler):
    def __init__(self, baud, macs, note):
        super().__init__(logging.WARNING)
        self.octet_time, self.note = 10 / baud, note
        self.violation = asyncio.get_running_loop().create_future()
        self.requests, self.pending = [], {}
        self.nodes = {}
        """Each open node, with the time at which it opened."""
        self.sound_since = inf
        """From this time on, everything must work."""
        self._faults = 0
        self.digest = blake2s(digest_size=8)
        self.frames = 0
        self._successors = dict(zip(macs, [*macs[1:], macs[0]], strict=True))
        self._passes, self._holder = 0, None
        self._silent_since = self._skipped_until = 0
        self._turns, self._spare_turns = defaultdict(float), defaultdict(float)
        """When each station last had the token, and last had it with nothing to send."""
        self._last_sender, self._busy_until = None, 0

    def fail(self, rule, text):
        if not self.violation.done():
            self.violation.set_result(Violation(rule, f"at {now():.3f}: {text}"))

    def require(self, condition, rule, text):
        if not condition:
            self.fail(rule, text)

    # What programs report

    def begin(self, kind, promise, client, source, target):
        request = Request(len(self.requests), kind, promise, client, source, target, now())
        self.requests.append(request)
        self.pending[request] = None
        return request

    def end(self, request, outcome, error=None):
        """`outcome` is "ok", "failed", "not sent" or "cancelled"."""
        request.ended, request.outcome = now(), outcome
        del self.pending[request]
        self.digest.update(f"{request} {now()} {outcome}".encode())
        self.note(f"{request}: {outcome} {error!r}" if error else f"{request}: {outcome}")
        if outcome == "not sent":
            self.require(not request.copies, "answer", f"{request}, was sent, but says {error!r}")
        if outcome in ("failed", "not sent") and self._had_sound_trunk(request):
            self.fail("recovery", f"{request}, failed on a sound trunk: {error!r}")

    def carried_out(self, number, mac, run):
        """A server calls this. `run` tells the starts of its program apart."""
        request = self.requests[number]
        promise = request.promise
        request.runs[run] += 1
        self.note(f"{request}: carried out")
        self.require(mac == request.target, "answer", f"{request}, reached station {mac}")
        is_easy = request.started >= self.sound_since and not self.was_busy(request.started)
        allowed = 1 if is_easy else promise.repeats
        if (times := request.runs[run]) > min(allowed, len(request.copies) or allowed):
            self.fail("once", f"{request}, was carried out {times} times")
        if request.copies:
            latest = request.copies[-1] + promise.late
        else:  # it is encrypted, or in blocks
            latest = request.ended + promise.forwarded + promise.late
        if now() > max(latest, request.ended) + EXACT:
            late = now() - request.ended
            self.fail("late", f"{request}, was carried out {late:.1f} s after it had ended")
        return request

    def answered(self, request, answer):
        expected = request.answer_from(request.target)
        self.require(answer == expected, "answer", f"{request}, got {answer[:40]!r}")
        self.succeeded(request)

    def succeeded(self, request):
        self.require(request.runs, "answer", f"{request}, succeeded but was never carried out")

    def expect_problem(self, node, part):
        is_listed = any(problem.part == part for problem in node.problems)
        self.require(is_listed, "problems", f"{node.mac} does not report its {part}")

    # The wire

    def tap(self, end, frame):
        self.frames += 1
        source, start = frame.source, end - len(frame.octets) * self.octet_time
        self._notice_skipping(start)
        self._silent_since = end if frame.frame_type == TOKEN else inf  # it pauses at a token
        if frame.frame_type == TOKEN:
            in_order = self._successors.get(source) == frame.destination
            self._passes = self._passes + 1 if in_order and source == self._holder else 0
            self._holder = frame.destination
            self._turns[self._holder] = end  # its first frame may be long, and is tapped at its end
        if frame.frame_type in (TOKEN, POLL) or (frame.data and source == self._holder):
            self._turn_taken(source, frame, end)
        if frame.data:
            self.digest.update(f"{end} {source} {frame.destination} {len(frame.data)}".encode())
            if mark := MARK.search(frame.data):
                self._copy_sent(self.requests[int(mark[1])], source, start, end)

    def _turn_taken(self, source, frame, time):
        self._turns[source] = time
        if self._time_without_spare_turn(source) > limits.BUSY:
            self._busy_until = time
        if frame.data:
            self._last_sender = source
        elif frame.frame_type == TOKEN:
            if self._last_sender != source:
                self._spare_turns[source] = time
            self._last_sender = None

    def _copy_sent(self, request, source, start, end):
        request.copies.append(end)
        self.note(f"{request}: on the wire from {source}")
        is_own = source == request.source
        latest = min(request.ended, request.expires) + (0 if is_own else request.promise.forwarded)
        if start > latest + EXACT:
            late = start - min(request.ended, request.expires)
            self.fail("late", f"{request}, left station {source} {late:.3f} s after it had ended")
        if is_own and request.outcome == "not sent":
            self.fail("answer", f"{request}, was sent, but said that it was not")

    @property
    def ring_is_whole(self):
        return self._passes >= len(self._successors)

    def fault_begins(self):
        self._notice_skipping(now())
        self._faults += 1
        self.sound_since, self._passes = inf, 0

    def fault_ends(self):
        self._faults -= 1
        self._passes = 0

    # As time passes

    def review(self):
        """Call this once a second."""
        self._notice_skipping(now(), longest_frame=1520 * self.octet_time)
        for request in self.pending:
            promise, age = request.promise, now() - request.started
            self.require(age <= promise.longest, "ends", f"{request}, has not ended")
            if request.source is not None:
                offline = min(age, self._time_without_turn(request.source))
                if offline > promise.offline + limits.NOTICE:
                    self.fail("ends", f"{request}, still waits after {offline:.0f} s with no turn")
        for node, opened in self.nodes.items():
            silence = min(now() - opened, self._time_without_turn(node.mac))
            if silence > limits.NOTICE and not node.problems:
                self.fail(
                    "problems", f"{node.mac} has had no turn for {silence:.0f} s, and no problem"
                )
            if now() >= self.sound_since and (problems := node.problems):
                self.fail("problems", f"{node.mac} says on a sound trunk: {problems[0]}")

    def emit(self, record):
        self.note(f"log: {record.getMessage()}")
        if record.levelno >= logging.ERROR:
            self.fail("crash", self.format(record))

    def _notice_skipping(self, time, longest_frame=0):
        """A whole ring with no fault is silent only while the bus skips its idle rotations."""
        if (
            self.ring_is_whole
            and not self._faults
            and time - self._silent_since > 0.04 + longest_frame
        ):
            self._skipped_until = time

    def _time_without_turn(self, mac):
        return now() - max(self._turns[mac], self._skipped_until)

    def _time_without_spare_turn(self, mac):
        return now() - max(self._spare_turns[mac], self._skipped_until)

    def _had_sound_trunk(self, request):
        promise = request.promise
        too_busy = promise.needs_spare_turns and self.was_busy(request.started)
        too_busy |= self._time_without_spare_turn(request.target) > promise.answer_lifetime
        return request.started >= self.sound_since and not too_busy

    def was_busy(self, since):
        self._notice_skipping(now(), longest_frame=1520 * self.octet_time)
        longest_wait = max(map(self._time_without_spare_turn, self._successors))
        return longest_wait > limits.BUSY or self._busy_until >= since
