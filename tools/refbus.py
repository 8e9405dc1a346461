#!/usr/bin/env python3
"""A referee for MS/TP stations: an RS-485 segment made of ptys, paced at the baud rate.

It shares no code with the product. It relays what each station writes to all the
others at wire speed, decodes every frame with its own bit-by-bit CRCs, and prints a
JSON report of timing and rule breaks when it ends (--seconds, SIGINT or SIGTERM).

    refbus.py --dir "$DIR" --ports 3 --seconds 20 --pcap bus.pcap   # $DIR/port0 ...

Delays run from the moment the last octet of a frame was handed to the stations to the
moment the answer was read, so they include two pty crossings. `referee_late_ms` is the
referee's own scheduling lag: when it is high, the machine was busy and so were they.
"""

from __future__ import annotations

import argparse
import json
import os
import random
import select
import signal
import struct
import time
import tty
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from pathlib import Path

TOKEN, POLL, POLL_REPLY, TEST_REQUEST, TEST_RESPONSE, EXPECTING_REPLY = range(6)
ASKS_FOR_ANSWER = {POLL, TEST_REQUEST, EXPECTING_REPLY, 32}
TURNAROUND_BITS = 40
USAGE_DELAY, USAGE_TIMEOUT, NO_TOKEN = 0.015, 0.020, 0.5
CHUNK = 0.001  # a UART hands over octets about once a millisecond


def crc(data: bytes, poly: int, value: int) -> int:
    for octet in data:
        value ^= octet
        for _ in range(8):
            value = (value >> 1) ^ poly if value & 1 else value >> 1
    return value


def unstuff(field_: bytes) -> bytes | None:
    raw, out, at = bytes(o ^ 0x55 for o in field_), bytearray(), 0
    while at < len(raw):
        run = raw[at]
        if run == 0 or at + run > len(raw):
            return None
        out += raw[at + 1 : at + run]
        at += run
        if run < 255 and at < len(raw):
            out.append(0)
    return bytes(out)


def body_is_valid(kind: int, body: bytes) -> bool:
    if not 32 <= kind <= 127:
        return crc(body, 0x8408, 0xFFFF) == 0xF0B8
    check = unstuff(body[-5:])
    if check is None or unstuff(body[:-5]) is None:
        return False
    return crc(body[:-5] + check, 0xEB31D82E, 0xFFFFFFFF) == 0x0843323B


def spread(seconds: list[float]) -> dict[str, float]:
    ms = sorted(s * 1000 for s in seconds)
    if not ms:
        return {"n": 0}
    marks = {"min": 0.0, "median": 0.5, "p99": 0.99, "max": 1.0}
    return {"n": len(ms)} | {k: round(ms[int(q * (len(ms) - 1))], 3) for k, q in marks.items()}


@dataclass
class Port:
    fd: int
    echo: bool
    is_open: bool = False
    busy_until: float = 0.0
    sending: deque[tuple[float, int]] = field(default_factory=deque)  # (on the wire at, octet)
    unparsed: bytearray = field(default_factory=bytearray)
    burst_gap: float | None = None  # silence before this burst, if another port spoke last
    held: bytearray = field(default_factory=bytearray)  # waiting for the USB latency timer


class Judge:
    """Follows the token and counts what each station does."""

    def __init__(self, baud: int) -> None:
        self.turnaround = TURNAROUND_BITS / baud
        self.counts: defaultdict[int, Counter[str]] = defaultdict(Counter)
        self.delays: defaultdict[int, list[float]] = defaultdict(list)
        self.holder: int | None = None
        self.last = (-1, -1, -1, 0.0)  # type, destination, source, end time

    def frame(self, kind: int, dst: int, src: int, size: int, end: float, silence: float,
              gap: float | None) -> None:  # fmt: skip
        count = self.counts[src]
        count[f"type_{kind}"] += 1
        count["octets"] += size
        last_kind, last_dst, last_src, _ = self.last
        self.last = (kind, dst, src, end)
        if gap is not None and gap < self.turnaround:
            count["early"] += 1
        if gap is not None and last_dst == src and last_kind in (TOKEN, POLL):
            self.delays[src].append(gap)
            count["late"] += gap > USAGE_DELAY
        if last_dst == src and last_kind in ASKS_FOR_ANSWER:
            return
        if src != self.holder:
            if last_kind == TOKEN and last_src == src:
                self.counts[last_dst]["tokens_missed"] += 1
                count["impatient"] += silence < USAGE_TIMEOUT
            elif self.holder is None or silence >= NO_TOKEN:
                count["tokens_made"] += 1
            else:
                count["out_of_turn"] += 1
        self.holder = dst if kind == TOKEN else src

    def report(self) -> dict[str, object]:
        return {
            str(mac): dict(sorted((+count).items())) | {"answer_ms": spread(self.delays[mac])}
            for mac, count in sorted(self.counts.items())
        }


class Bus:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.octet_time = 10 / args.baud
        self.ports = [self.make_port(n) for n in range(args.ports)]
        self.random = random.Random(args.seed)
        self.judge = Judge(args.baud)
        self.totals: Counter[str] = Counter(collisions=0, bad_frames=0, frames=0)
        self.lag: list[float] = []
        self.last_delivery, self.last_speaker = 0.0, None
        self.next_flush = self.next_probe = 0.0
        self.counting = args.warmup == 0
        self.pcap = args.pcap.open("wb") if args.pcap else None
        if self.pcap:
            self.pcap.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 165))

    def make_port(self, number: int) -> Port:
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        link = self.args.dir / f"port{number}"
        link.unlink(missing_ok=True)
        link.symlink_to(os.ttyname(theirs))
        os.close(theirs)
        os.set_blocking(ours, False)
        return Port(ours, number in self.args.echo)

    def take(self, port: Port) -> None:
        try:
            data = os.read(port.fd, 4096)
        except BlockingIOError:
            port.is_open = True
            return
        except OSError:  # no station has this port open
            port.is_open = False
            return
        port.is_open = True
        now = time.monotonic()
        others = [p for p in self.ports if p is not port and p.sending]
        if not port.sending and not others and self.last_speaker not in (None, port):
            port.burst_gap = now - self.last_delivery
        self.totals["collisions"] += bool(others)
        start = max(now, port.busy_until)
        port.sending.extend((start + (n + 1) * self.octet_time, o) for n, o in enumerate(data))
        port.busy_until = start + len(data) * self.octet_time

    def deliver(self, port: Port, now: float, garbled: bool) -> None:
        sent, end = bytearray(), now
        while port.sending and port.sending[0][0] <= now:
            end, octet = port.sending.popleft()
            sent.append(octet)
        if not sent:
            return
        heard = bytes(self.random.randbytes(len(sent)) if garbled else self.noisy(sent))
        self.last_delivery, self.last_speaker = time.monotonic(), port
        if not port.sending:
            self.lag.append(self.last_delivery - end)
        for other in self.ports:
            if other.is_open and (other is not port or port.echo):
                other.held += heard
        if not self.args.latency_ms:
            self.flush()
        port.unparsed += sent
        self.parse(port, end)

    def noisy(self, octets: bytearray) -> bytearray:
        if not self.args.ber:
            return octets
        roll, chance = self.random, 8 * self.args.ber
        return bytearray(
            o ^ 1 << roll.randrange(8) if roll.random() < chance else o for o in octets
        )

    def flush(self) -> None:
        for port in self.ports:
            if port.held:
                try:
                    os.write(port.fd, port.held)
                except OSError:
                    self.totals["overruns"] += 1
                port.held.clear()

    def parse(self, port: Port, end: float) -> None:
        """Judge frames as their sender wrote them, before noise."""
        data = port.unparsed
        while len(data) >= 8:
            if data[:2] != b"\x55\xff" or crc(data[2:8], 0x81, 0xFF) != 0x55:
                self.totals["bad_frames"] += data[0] != 0xFF  # 0xFF is the optional pad
                skip = data.find(b"\x55\xff", 1)
                del data[: skip if skip > 0 else len(data) - 1]
                continue
            kind, dst, src, length = struct.unpack_from(">BBBH", data, 2)
            size = 8 + (length + 2 if length else 0)
            if len(data) < size:
                return
            frame = bytes(data[:size])
            del data[:size]
            frame_end = end - len(data) * self.octet_time
            self.totals["frames"] += 1
            self.totals["bad_frames"] += bool(length) and not body_is_valid(kind, frame[8:])
            silence = frame_end - size * self.octet_time - self.judge.last[3]
            self.judge.frame(kind, dst, src, size, frame_end, silence, port.burst_gap)
            port.burst_gap = None
            if self.pcap:
                stamp = divmod(int(time.time() * 1e6), 1_000_000)
                self.pcap.write(struct.pack("<IIII", *stamp, size, size) + frame)

    def step(self) -> None:
        now = time.monotonic()
        wake = [min(p.busy_until, now + CHUNK) for p in self.ports if p.sending]
        if self.args.latency_ms:
            wake.append(self.next_flush)
        listening = {p.fd: p for p in self.ports if p.is_open}
        wait = max(0.0, min(wake, default=now + 0.01) - now)
        for fd in select.select(list(listening), [], [], wait)[0]:
            self.take(listening[fd])
        now = time.monotonic()
        speaking = [p for p in self.ports if p.sending]
        for port in speaking:
            self.deliver(port, now, garbled=len(speaking) > 1)
        if self.args.latency_ms and now >= self.next_flush:
            self.next_flush = now + self.args.latency_ms / 1000
            self.flush()
        if now >= self.next_probe:
            self.next_probe = now + 0.01
            for port in self.ports:
                if not port.is_open:
                    self.take(port)

    def run(self) -> dict[str, object]:
        stop: list[int] = []
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda n, _: stop.append(n))
        since = time.monotonic() + self.args.warmup
        while not stop and time.monotonic() < since + self.args.seconds:
            if not self.counting and time.monotonic() >= since:
                self.counting = True
                self.totals = Counter(dict.fromkeys(self.totals, 0))
                for record in (self.judge.counts, self.judge.delays, self.lag):
                    record.clear()
            self.step()
        if self.pcap:
            self.pcap.close()
        return {
            "seconds": round(time.monotonic() - since, 2),
            **self.totals,
            "referee_late_ms": spread(self.lag),
            "stations": self.judge.report(),
        }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--dir", type=Path, required=True, help="where the port0, port1, ... links go")
    add("--ports", type=int, default=2)
    add("--baud", type=int, default=115200)
    add("--seconds", type=float, default=600, help="how long to count")
    add("--warmup", type=float, default=0, help="seconds to relay before counting starts")
    add("--echo", type=int, nargs="*", default=[], help="ports that hear their own octets")
    add("--latency-ms", type=float, default=0, help="batch received octets like a USB adapter")
    add("--ber", type=float, default=0, help="bit error rate")
    add("--seed", type=int, default=0)
    add("--pcap", type=Path, help="write every frame here (link type 165)")
    args = parser.parse_args()
    args.dir.mkdir(parents=True, exist_ok=True)
    print(json.dumps(Bus(args).run(), indent=1))


if __name__ == "__main__":
    main()
