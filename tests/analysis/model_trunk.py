"""A trunk of other makers' masters, simulated a frame at a time from the tables of Clause 9.

It shares no logic with the product's MAC. Its stations differ in their timers as real stacks do,
and most of them carry on when another station has their address.
"""

import heapq
from collections import deque
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from tests.analysis.trunks import ALL, DATA, POSTPONED, REQUEST, WHO_IS, ack, i_am, oversize
from tests.capture.samples import wire

TOKEN, POLL, POLL_REPLY = 0, 1, 2
N_POLL = 50


class Make(NamedTuple):
    usage_timeout: float
    reply_timeout: float
    quits_on_conflict: bool = False


OURS, BACNET_STACK = Make(0.035, 0.290, True), Make(0.035, 0.255)
MAKES = OURS, BACNET_STACK, BACNET_STACK, Make(0.020, 0.255), Make(0.095, 0.295)


@dataclass(eq=False)
class Transmission:
    sender: "Station"
    kind: int
    to: int
    data: bytes
    octets: bytes
    start: float
    end: float
    damaged: bool = False
    """For every station. The listener hears `octets`."""


class Wire:
    def __init__(self, baud, rng):
        self.baud, self.rng, self.octet_time = baud, rng, 10 / baud
        self.now = self.busy_until = self.last_start = 0.0
        self.stations, self.heard = [], []
        self.bit_error_rate = 0.0
        self.waiting = {}
        """Stations that wait for an answer, and so take notice of every frame."""
        self._events, self._order, self._in_progress = [], count(), []

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def run(self, seconds):
        until = self.now + seconds
        while self._events and self._events[0][0] <= until:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = until

    def transmit(self, sender, kind, to, data):
        mac = sender.mac
        octets = oversize(to, mac, data) if len(data) > 501 else wire(kind, to, mac, data)
        end = self.now + len(octets) * self.octet_time
        sent = Transmission(sender, kind, to, data, octets, self.now, end, len(data) > 501)
        if self.rng.random() < sender.garble_rate:
            sent.octets, sent.damaged = self._flip_a_bit(octets), True
        if self._in_progress:  # the listener hears one run of octets, garbled from here on
            first = self._in_progress[0]
            whole = min(int((self.now - first.start) / self.octet_time), len(first.octets) - 1)
            size = round((max(end, self.busy_until) - first.start) / self.octet_time)
            first.octets = first.octets[:whole] + self.rng.randbytes(size - whole)
            first.damaged, sent.damaged, sent.octets = True, True, b""
        self._in_progress.append(sent)
        self.busy_until, self.last_start = max(self.busy_until, end), self.now
        self.at(end, self._finish, sent)
        return end

    def _finish(self, sent):
        if self.now >= self.busy_until and self._in_progress:
            octets = self._in_progress[0].octets
            self.heard.append((self.now, self._flip_a_bit(octets) if self._hit(octets) else octets))
            self._in_progress = []
        source = sent.sender.mac
        for station in self.stations:
            notices = sent.to == ALL or station.mac in (sent.to, source) or station in self.waiting
            if notices and station.powered and station is not sent.sender:
                station.hear(sent, not (sent.damaged or self._hit(sent.octets)))

    def _hit(self, octets):
        return self.bit_error_rate and self.rng.random() < 8 * len(octets) * self.bit_error_rate

    def _flip_a_bit(self, octets):
        flipped = int.from_bytes(octets) ^ 1 << self.rng.randrange(8 * len(octets))
        return flipped.to_bytes(len(octets))


class Station:
    """A master and its BACnet device. A fault is staged by changing an attribute."""

    def __init__(self, bus, mac, make, max_master):
        self.bus, self.mac, self.make, self.max_master = bus, mac, make, max_master
        self.number = 1000 + mac
        self.delay = bus.rng.choice([0, 0.0005, 0.001, 0.003, 0.008])
        self.reply_delay = bus.rng.choice([0.002, 0.01, 0.05, 0.2, None])  # None postpones
        self.powered = self.is_master = self.uses_token = self.serves = self.replies = True
        self.waits_for_silence = bus.rng.random() < 0.5
        self.answers_who_is_at_once = self.dies_with_token = False
        self.garble_rate = self.miss_rate = 0.0
        self.value = b"\x44\x41\xac\0\0"
        self.queue = deque(maxlen=8)
        self.restart()
        bus.stations.append(self)
        self._watch_for_silence()

    def restart(self):
        self.successor = self.polled = self.mac
        self.tokens, self.sole, self.step = N_POLL, False, None
        self._enter("idle")

    def power_off(self):
        self.powered = False
        self.restart()

    def power_on(self):
        self.powered = True

    def hear(self, sent, valid):
        state, source = self.state, sent.sender.mac
        if valid and source == self.mac and self.make.quits_on_conflict:
            self.power_off()
        elif state == "poll" and valid and (sent.kind, sent.to) == (POLL_REPLY, self.mac):
            self.successor, self.polled, self.tokens, self.sole = source, self.mac, 0, False
            self._pass_token()
        elif state in ("poll", "reply"):
            if not valid or (sent.to == self.mac and sent.kind in (DATA, POSTPONED)):
                (self._poll_missed if state == "poll" else self._done_with_token)()
            elif sent.to in (self.mac, ALL):
                self._enter("idle")  # ReceivedUnexpectedFrame
        elif state != "send" and valid and sent.to in (self.mac, ALL):
            self._receive(sent.kind, source, sent.data)

    def _receive(self, kind, source, data):
        if kind == TOKEN and self.is_master and self.uses_token:
            if self.bus.rng.random() >= self.miss_rate:
                self.sole = False
                self.use_token()
        elif kind == POLL and self.is_master:
            self.send(POLL_REPLY, source)
        elif kind == REQUEST and self.replies:
            answer = ack(data[4], value=self.value)
            if self.reply_delay is None or not self.serves:
                self.send(POSTPONED, source)
                self.queue.extend([(DATA, source, answer)] * self.serves)
            else:
                self.send(DATA, source, answer, delay=self.reply_delay)
        elif data == WHO_IS and self.answers_who_is_at_once:
            self.send(DATA, ALL, i_am(self.number), delay=self.reply_delay or 0.002)
        elif data == WHO_IS and self.serves:
            self.queue.append((DATA, ALL, i_am(self.number)))

    def send(self, kind, to, data=b"", then="idle", delay=None):
        self._enter("send")
        delay = self.delay * (0.5 + self.bus.rng.random()) if delay is None else delay
        delay += self.bus.rng.random() / 1000  # the tick of its timer
        self._after(4 * self.bus.octet_time + delay, self._transmit, kind, to, data, then)

    def _transmit(self, kind, to, data, then):
        bus = self.bus
        heard_an_octet = bus.now > bus.last_start + bus.octet_time
        if self.waits_for_silence and heard_an_octet and bus.now < bus.busy_until:
            wait = bus.busy_until - bus.now + 4 * bus.octet_time
            self._after(wait, self._transmit, kind, to, data, then)
        else:
            self._after(bus.transmit(self, kind, to, data) - bus.now + 1e-9, self._sent, then)

    def _sent(self, state):
        self._enter(state)
        if state == "done":
            self._done_with_token()
        elif state != "idle":
            timeout = self.make.reply_timeout if state == "reply" else self.make.usage_timeout
            self._after(timeout, self._time_out, self.bus.now)

    def _time_out(self, since):
        if self.state == "pass" and self.bus.busy_until > since + 4 * self.bus.octet_time:
            self._enter("idle")  # SawTokenUser
        elif self.bus.busy_until > self.bus.now:
            self._after(self.bus.busy_until - self.bus.now + 1e-6, self._time_out, since)
        elif self.state == "reply":
            self._done_with_token()
        elif self.state == "poll":
            self._poll_missed()
        elif not self.retried:
            self._pass_token(retry=True)
        else:  # FindNewSuccessor
            after = self._next(self.successor)
            self.successor, self.tokens = self.mac, 0
            self._poll(self._next(self.mac) if after == self.mac else after)

    def use_token(self):
        if self.queue:
            kind, to, data = self.queue.popleft()
            self.send(kind, to, data, "reply" if kind == REQUEST else "done")
        else:
            self._done_with_token()

    def _done_with_token(self):
        if self.dies_with_token and self.state == "done":
            self.dies_with_token = False
            self.restart()
        elif self.successor == self.mac:
            after = self._next(self.polled if self.sole else self.mac)
            self._poll(self._next(after) if after == self.mac else after)
        elif self.tokens < N_POLL or self.successor == self._next(self.mac):
            self.tokens += 1
            self._pass_token()
        elif self._next(self.polled) != self.successor:
            after = self._next(self.polled)
            self._poll(self._next(after) if after == self.mac else after)
        else:
            self.polled, self.tokens = self.mac, 1
            self._pass_token()

    def _poll_missed(self):
        if self.successor != self.mac:
            self._pass_token()
        elif self.sole or self._next(self.polled) == self.mac:
            self.sole = True
            self.use_token()
        else:
            self._poll(self._next(self.polled))

    def _poll(self, mac):
        self.polled = mac
        self.send(POLL, mac, then="poll")

    def _pass_token(self, retry=False):
        self.retried = retry
        self.send(TOKEN, self.successor, then="pass")

    def _watch_for_silence(self):
        due = self.bus.busy_until + 0.5 + 0.01 * self.mac
        if self.bus.now >= due:
            if self.powered and self.is_master and self.uses_token and self.state == "idle":
                self.successor, self.tokens = self.mac, 0
                self._poll(self._next(self.mac))
            due = self.bus.now + 0.5
        self.bus.at(due, self._watch_for_silence)

    def _next(self, mac):
        return (mac + 1) % (self.max_master + 1) if mac <= self.max_master else 0

    def _enter(self, state):
        self.state, self.step = state, None
        self.bus.waiting.pop(self, None)
        if state in ("poll", "reply"):
            self.bus.waiting[self] = None

    def _after(self, seconds, action, *arguments):
        """Take this step, unless another is planned or the state changes first."""
        self.step = step = object()
        self.bus.at(self.bus.now + seconds, lambda: self.step is step and action(*arguments))
