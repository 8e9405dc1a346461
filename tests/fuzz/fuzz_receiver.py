"""Octets from the wire, through the receiver and then a whole station."""

from itertools import count
from random import Random

from aiolobac.base.queue import Entry
from aiolobac.mstp.frames import Frame, data_sizes, encode_frame
from aiolobac.mstp.master import MasterParameters
from aiolobac.mstp.receiver import Receiver
from aiolobac.mstp.service import Accept, DataIndication, DataRequest
from aiolobac.mstp.station import Station, StationConfig

MAC = 3

numbers = count()


def check(data):
    for draft in (False, True):
        check_receiver(data, draft)
    check_station(data[:400])


def check_receiver(data, draft):
    whole, pieces = Receiver(draft=draft), Receiver(draft=draft)
    found = whole.feed(data)
    size = 1 + len(data) % 11
    chunks = [data[start : start + size] for start in range(0, len(data), size)]
    assert [frame for chunk in chunks for frame in pieces.feed(chunk)] == found
    accounted = sum(len(frame.octets) for frame in found) + whole.noise + whole.pads
    assert accounted + len(whole.partial) == len(data)
    assert len(whole.partial) <= 2053


def check_station(data):
    """Read `data` as steps of six octets and a body, so that most frames have good CRCs."""
    mac = None if data[:1] == b"\xfe" else MAC
    config = StationConfig(mac=mac, master=MasterParameters(max_master=5, max_info_frames=2))
    station, now, position = Station(config, Random(0), 0.0), 0.3, 0
    station.submit(Accept(frozenset({4, 5, 6, 34})), now)
    while position + 6 <= len(data):
        action, pause, frame_type, destination, source, size = data[position : position + 6]
        body = data[position + 6 : position + 6 + size % 16]
        position += 6 + len(body)
        now = run(station, now, now + (pause / 255) ** 4 * 0.7)
        fits = len(body) in data_sizes(frame_type)
        if action % 4 == 0 or not fits or source == 255:
            station.receive(body, now, now)
        elif action % 4 == 1 and frame_type > 2 and frame_type != 7:
            station.submit(
                Entry(next(numbers), (), (DataRequest(frame_type, destination, body),)), now
            )
        else:
            octets = encode_frame(Frame(frame_type, destination, source, body))
            station.receive(octets, now, now - 0.02 * (action > 240))
        for event in station.take_events():
            assert not isinstance(event, DataIndication) or event.destination in (station.mac, 255)
    station.statistics(now)


def run(station, now, until):
    for _ in range(2000):
        transmission = station.transmission
        due = max(now, station.line.clear_at if transmission else station.deadline)
        if due > until:
            return until
        now = due
        if transmission is None:
            station.handle_timer(now)
        elif now > transmission.not_after:
            station.forgo()
        else:
            assert Receiver().feed(transmission.frame.octets) == [transmission.frame]
            assert now >= station.line.silent_since + 40 / 115200 - 1e-9
            station.sent(now)
    raise AssertionError("the station spins")


def seeds():
    frames = [Frame(0, 3, 1), Frame(6, 3, 1, b"data"), Frame(34, 3, 1, b"\0a" * 150)]
    steps = [(1, 3, 1, b""), (0, 3, 1, b""), (2, 3, 4, b""), (5, 3, 1, b"ask"), (34, 3, 1, b"ip")]
    script = b"".join(bytes([2, 100, *fields, len(body)]) + body for *fields, body in steps)
    draft = encode_frame(Frame(10, 3, 1, b"draft"), draft=True)
    return [*map(encode_frame, frames), draft, script, b"\xfe" + script[1:] * 3]
