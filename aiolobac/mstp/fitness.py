"""Judges the self-test's measurements: are the two adapters fit for a trunk?"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from statistics import median
from typing import Literal

from aiolobac.mstp.frames import HEADER_SIZE
from aiolobac.mstp.timing import T_USAGE_DELAY, octet_time

TOO_SLOW = 0.008
"""The upper quartile of latency that is a fault. A port that hands over octets on a timer of
11 ms reaches it, which leaves a station nothing to spare of its Tusage_delay."""
RATHER_SLOW = 0.004
PACE_TOLERANCE = 0.15
"""Neighbouring rates differ by a quarter or more."""
ANSWERS_LOST = 0.25
"""The share of prompt answers, beyond that of other short frames, that blames the turnaround."""


class Failure(Enum):
    MISSING = "nothing of it arrived"
    CUT = "too few octets arrived"
    DAMAGED = "wrong octets arrived"


@dataclass(slots=True)
class Series:
    """Frames of one kind, sent one at a time."""

    seconds: list[float] = field(default_factory=list)
    """For each that arrived whole, from the write to the read of its last octet."""
    failures: list[Failure] = field(default_factory=list)

    @property
    def sent(self) -> int:
        return len(self.seconds) + len(self.failures)

    @property
    def loss(self) -> float:
        return len(self.failures) / self.sent if self.failures else 0.0


@dataclass(slots=True)
class Direction:
    """What one port sent to the other at one rate."""

    baud: int
    sender: str
    receiver: str
    full_size: int
    """The octets of a full-size frame."""
    short: Series = field(default_factory=Series)
    full: Series = field(default_factory=Series)
    answers: Series = field(default_factory=Series)
    """The receiver's, each sent 40 bit times after a short frame, and timed from that frame."""
    echo: bool = False
    strays: int = 0
    """Octets that the receiver heard beside the frames."""

    @property
    def measured_baud(self) -> float | None:
        """None unless the frames' lengths show that it is not the rate that was set."""
        if not (self.short.seconds and self.full.seconds):
            return None
        octets = self.full_size - HEADER_SIZE
        took, due = min(self.full.seconds) - min(self.short.seconds), octets * octet_time(self.baud)
        jitter = _quartile(self.short.seconds) - min(self.short.seconds)
        if abs(took - due) <= PACE_TOLERANCE * due + 2 * jitter:
            return None
        return 10 * octets / max(took, 1e-4)

    @property
    def latencies(self) -> list[float]:
        """What each short frame took beyond its time on the wire."""
        return self._beyond(HEADER_SIZE, self.short)

    @property
    def turnarounds(self) -> list[float]:
        """The silence between a frame and its answer, as the frame's sender sees it."""
        return self._beyond(2 * HEADER_SIZE, self.answers)

    def _beyond(self, octets: int, series: Series) -> list[float]:
        wire = 10 * octets / (self.measured_baud or self.baud)
        return [max(0.0, seconds - wire) for seconds in series.seconds]


@dataclass(frozen=True, slots=True)
class AdapterFinding:
    kind: str
    severity: Literal["fault", "advice"]
    port: str | None
    """None where the wire or either adapter may be the cause."""
    message: str
    cure: str
    rates: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Verdict:
    findings: list[AdapterFinding]
    """Faults first."""
    fit_rates: list[int]
    unfit_rates: list[int]


def judge(directions: Sequence[Direction], refusals: dict[int, str]) -> Verdict:
    """`directions` holds both of each rate, and `refusals` the error of each rate refused."""
    found = [
        AdapterFinding(
            "rate_refused",
            "fault",
            None,
            f"A port refuses the rate: {reason}.",
            "Use another adapter or driver, if your trunk runs at that rate.",
            (baud,),
        )
        for baud, reason in refusals.items()
    ]
    found += _pace(directions)
    by_sender = {(each.baud, each.sender): each for each in directions}
    for each in directions:
        if each.short.seconds:
            back = by_sender[each.baud, each.receiver]
            found += [*_damage(each, back), *_latency(each), *_echo(each)]
        else:
            found += _arrival(each)
    unfit = {baud for each in found if each.severity == "fault" for baud in each.rates}
    unproven = {each.baud for each in directions if each.measured_baud}
    fit = {each.baud for each in directions} - unfit - unproven
    return Verdict(_merged(found), sorted(fit), sorted(unfit))


def _arrival(way: Direction) -> Iterator[AdapterFinding]:
    """Why not one frame arrived."""
    if set(way.short.failures) == {Failure.MISSING}:
        yield AdapterFinding(
            "nothing_heard",
            "fault",
            way.sender,
            f"Nothing that {way.sender} sends reaches {way.receiver}.",
            "Check the wires: + to +, - to -, and ground. If they are right, its transmitter "
            "stays off: an adapter that is keyed by RTS needs --rs485 rts-high or rts-low.",
            (way.baud,),
        )
    else:
        yield AdapterFinding(
            "garbled",
            "fault",
            way.sender,
            f"What {way.sender} sends reaches {way.receiver}, but never as a valid frame.",
            "Swap the two data wires at one end: makers disagree on which is A. If only some "
            "rates fail, one adapter cannot keep them.",
            (way.baud,),
        )


def _echo(way: Direction) -> Iterator[AdapterFinding]:
    if way.echo:
        yield AdapterFinding(
            "echo",
            "advice",
            way.sender,
            f"{way.sender} hears its own frames (echo).",
            "A node detects that by itself. Other programs may need the echo turned off.",
            (way.baud,),
        )


def _damage(way: Direction, back: Direction) -> Iterator[AdapterFinding]:
    rates = (way.baud,)
    failures = way.short.failures + way.full.failures
    if way.answers.loss - back.short.loss >= ANSWERS_LOST:
        yield AdapterFinding(
            "slow_turnaround",
            "fault",
            way.sender,
            f"{way.sender} misses answers that come promptly: it holds the line after sending.",
            "Set its switch or driver to release the line at once, or use an adapter whose "
            "UART switches the transmitter. Those that do it with a timer are too slow.",
            rates,
        )
    elif back.short.seconds:
        failures += way.answers.failures
    if way.full.failures and not way.short.failures and set(failures) == {Failure.CUT}:
        yield AdapterFinding(
            "long_frames",
            "fault",
            None,
            f"Full-size frames from {way.sender} reach {way.receiver} with octets missing.",
            "A buffer overruns, or the transmitter switches off early. Plug the adapters "
            "straight into the computer, or use others.",
            rates,
        )
    elif failures:
        yield AdapterFinding(
            "noise",
            "fault",
            None,
            "Frames are damaged or lost on the way: there is noise on the line.",
            "Use a twisted pair with a ground wire, terminate both ends with 120 ohms, and bias "
            "the line in one place. If it is short and sound, replace one adapter at a time.",
            rates,
        )
    elif way.strays and not way.answers.failures:
        yield AdapterFinding(
            "stray_octets",
            "advice",
            way.receiver,
            f"{way.receiver} hears stray octets between frames.",
            "The line floats while nobody sends. Bias it in one place, as on a trunk.",
            rates,
        )


def _latency(way: Direction) -> Iterator[AdapterFinding]:
    latencies, rates = way.latencies, (way.baud,)
    usual, allowed = _quartile(latencies), f"a station has {_ms(T_USAGE_DELAY)} to use the token"
    cure = (
        "Set the adapter's latency timer to 1 ms: on Linux in "
        "/sys/class/tty/ttyUSB*/device/latency_timer, on Windows in the driver's settings. "
        "A device server must not gather octets."
    )
    if usual > RATHER_SLOW:
        slow = usual > TOO_SLOW
        yield AdapterFinding(
            "latency" if slow else "little_margin",
            "fault" if slow else "advice",
            way.receiver,
            f"{way.receiver} is {'too' if slow else 'rather'} slow: it hands over frames "
            f"{_ms(usual)} late or more one time in four, and {allowed}.",
            cure,
            rates,
        )
    elif max(latencies) > T_USAGE_DELAY:
        yield AdapterFinding(
            "stalls",
            "advice",
            None,
            f"Now and then a frame is held up, once for {_ms(max(latencies))}, and {allowed}.",
            "Take load off the computer, and other devices off the adapters' USB hub.",
            rates,
        )


def _pace(directions: Sequence[Direction]) -> Iterator[AdapterFinding]:
    """Two adapters that take the same wrong rate understand each other, and nobody else."""
    timed = [each for each in directions if each.full.seconds]
    wrong = [each for each in timed if each.measured_baud]
    if not wrong:
        return
    paces = [octet_time(round(each.measured_baud or each.baud)) for each in timed]
    due = [octet_time(each.baud) for each in timed]
    if max(paces) - min(paces) < (max(due) - min(due)) / 4:
        yield AdapterFinding(
            "fixed_rate",
            "advice",
            None,
            f"The ports carry about {_rounded(10 / median(paces))} bit/s whatever rate is set, "
            f"so no other rate is proven.",
            "That is usual for virtual ports. A converter may have a switch for its rate.",
            tuple(sorted({each.baud for each in wrong})),
        )
        return
    for each in wrong:
        yield AdapterFinding(
            "wrong_rate",
            "fault",
            each.sender,
            f"{each.sender} does not keep the rate: set to {each.baud} bit/s, it carries about "
            f"{_rounded(each.measured_baud or 0)}.",
            "Use another adapter or driver, if your trunk runs at that rate.",
            (each.baud,),
        )


def _merged(found: list[AdapterFinding]) -> list[AdapterFinding]:
    """One finding for each kind and port, in the words of the first, with the rates of all."""
    merged: dict[tuple[str, str | None], AdapterFinding] = {}
    for each in found:
        first = merged.get((each.kind, each.port), each)
        rates = tuple(sorted({*first.rates, *each.rates}))
        merged[each.kind, each.port] = replace(first, rates=rates)
    return sorted(merged.values(), key=lambda each: each.severity != "fault")


def _quartile(values: list[float]) -> float:
    return sorted(values)[3 * (len(values) - 1) // 4]


def _ms(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms"


def _rounded(baud: float) -> int:
    return int(float(f"{baud:.3g}"))
