"""What `scan` makes of captures: each fault, and its nearest harmless neighbour."""

import re
import subprocess
import tracemalloc

import pytest

from aiolobac.analysis import devices
from aiolobac.analysis.findings import diagnose
from aiolobac.analysis.survey import Survey
from aiolobac.mstp.frames import Frame
from aiolobac_apps.scan.tables import NO_HEADING, overview
from tests.analysis.healthy import STATIONS, survey_a_healthy_trunk
from tests.analysis.trunks import (
    ALL,
    DATA,
    DEVICE,
    OBJECT_IDENTIFIER,
    OBJECT_NAME,
    REQUEST,
    VENDOR_NAME,
    WHO_IS,
    Trunk,
    ack,
    findings,
    i_am,
    identifier,
    message,
    oversize,
    read,
    text,
)
from tests.capture.samples import wire
from tests.support import needs
from tests.support.stations import POLL, POLL_REPLY, TOKEN

UNCONFIGURED = 4194303


@pytest.mark.parametrize(
    ("name", "kind", "stations", "words"),
    [
        ("slave-answers-who-is", "out_of_turn", [200], "Station 200 spoke without the token"),
        ("no-token", "no_token", [0], "polls devices without one. The payload is not BACnet"),
        ("one-number-twice", "duplicate_device", [2, 3], "2 and 3 both claim device 4711"),
        ("slow-reply", "late_replies", [3], "ms: the limit is 250"),
        ("oversize", "oversize_frames", [2], "714 octets of data: the limit is 501"),
    ],
)
def test_the_trunks_that_users_brought(cli, name, kind, stations, words):
    result = cli("scan", needs.INPUTS / "trunks" / f"{name}.pcap", "--json", "--check")
    (report,) = result.objects
    assert findings(report) == {kind: stations}
    assert words in message(report, kind)
    assert (result.code, result.err) == (1, f"aiolobac: 1 fault found: {kind}\n")


def test_a_host_without_a_token_is_no_slave_and_loses_none(cli):
    (report,) = cli("scan", needs.INPUTS / "trunks/no-token.pcap", "--json").objects
    assert [station["role"] for station in report["stations"]] == ["poller", "slave"]
    assert report["tokens_lost"] == 0


def test_the_slow_reply_is_timed_without_the_baud_rate(cli):
    (report,) = cli("scan", needs.INPUTS / "trunks/slow-reply.pcap", "--json").objects
    assert report["stations"][2]["reply_ms"] == pytest.approx(290, abs=5)


def test_check_passes_advice(on_file):
    trunk = Trunk()
    trunk.rotate(5, s2=i_am(UNCONFIGURED, source=(9, b"\x04")))
    result = on_file("scan", trunk, "--check")
    assert (result.code, "advice" in result.out) == (0, True)


@pytest.mark.parametrize("seed", [0, 3, 5])
@pytest.mark.usefixtures("lobac_bus")
async def test_a_healthy_trunk_of_32_stations_has_no_fault(seed):
    macs, survey = await survey_a_healthy_trunk(seed, octets=9000)
    assert [finding for finding in diagnose(survey) if finding.severity == "fault"] == []
    assert survey.ring == macs
    assert len(survey.directory.devices) > STATIONS
    assert sum(station.replies.count for station in survey.stations) > 1


# One device or two


def repeated(scene, times=6, **options):
    trunk = Trunk(**options)
    trunk.rotate()
    for _ in range(times):
        scene(trunk)
    trunk.rotate()
    return trunk


def speaks_after_passing(trunk):
    trunk.rotate()
    trunk.send(2, 1, ack(1))


def retries_at_once(trunk):
    for source, destination in (1, 2), (2, 3), (2, 3), (3, 1):
        trunk.send(source, destination, kind=TOKEN)


def has_a_broken_transmitter(trunk):
    trunk.send(1, 7, kind=POLL)
    trunk.raw(wire(POLL_REPLY, 1, 7)[:-1] + b"?")
    trunk.rotate()


def replies_overlap(trunk):
    trunk.send(1, 7, kind=POLL)
    trunk.raw(b"\x55\xff" + bytes(range(11)))
    trunk.rotate()


def answers_a_poll_twice(trunk):
    trunk.send(1, 2, kind=POLL)
    for _ in range(2):
        trunk.send(2, 1, kind=POLL_REPLY)
    trunk.rotate()


def tries_another_successor(trunk, after=0.030):
    trunk.send(1, 7, kind=TOKEN)
    trunk.rotate(after=after)


def has_two_numbers(trunk):
    for number in 10, 11:
        trunk.rotate(s2=i_am(number))


@pytest.mark.parametrize(
    ("scene", "expected"),
    [
        (speaks_after_passing, {"out_of_turn": [2]}),
        (retries_at_once, {"out_of_turn": [2]}),
        (has_a_broken_transmitter, {"garbled_answers": [7]}),
        (tries_another_successor, {"station_lost": [7]}),
        (replies_overlap, {"duplicate_address": [7]}),
        (answers_a_poll_twice, {"duplicate_address": [2]}),
        (lambda trunk: tries_another_successor(trunk, 0.002), {"duplicate_address": [1]}),
        (has_two_numbers, {"duplicate_address": [2]}),
    ],
)
def test_two_devices_are_claimed_only_on_evidence_that_one_cannot_give(report_on, scene, expected):
    assert findings(report_on(repeated(scene))) == expected


@pytest.mark.parametrize(
    "scene",
    [
        lambda t: (t.ask(2, read(1), ack(1)), t.send(2, 1, ack(1))),
        lambda t: (t.ask(2, read(1), b""), t.send(2, 1, ack(1))),
        lambda t: (t.send(1, ALL, WHO_IS), t.send(2, ALL, i_am(2)), t.send(2, ALL, i_am(2))),
        lambda t: (
            *(t.send(mac, mac + 1, kind=TOKEN) for mac in (1, 2)),
            t.send(2, ALL, i_am(2)),
            t.send(3, 1, kind=TOKEN),
        ),
    ],
    ids=["replies twice", "postpones and replies", "two frames", "goes on after passing the token"],
)
def test_the_holder_is_not_blamed_for_a_station_that_interrupts_it(report_on, scene):
    trunk = repeated(lambda trunk: (scene(trunk), trunk.rotate()))
    assert findings(report_on(trunk)) == {"out_of_turn": [2]}


def test_a_device_that_is_renumbered_is_one_device(report_on):
    report = report_on(repeated(has_two_numbers, times=1))
    assert (findings(report), findings(report, "advice")) == ({}, {"device_renumbered": [2]})
    assert report["stations"][1]["device"] == 11


# Device numbers


def test_a_station_is_named_by_what_it_answers(report_on):
    trunk = Trunk()
    trunk.rotate(s2=i_am(20, vendor=7))
    for mac, number, name, value in [
        (2, 20, OBJECT_NAME, text("Büro")),
        (2, 20, VENDOR_NAME, text("Acme")),
        (2, 21, OBJECT_NAME, text("of another device")),
        (3, UNCONFIGURED, OBJECT_NAME, text("asked by the wildcard")),
        (200, UNCONFIGURED, OBJECT_IDENTIFIER, b"\xc4" + identifier(DEVICE, 99)),
    ]:
        trunk.ask(mac, read(1, DEVICE, number, name), ack(1, DEVICE, number, name, value))
    trunk.ask(2, read(2, name=OBJECT_NAME), ack(2, name=OBJECT_NAME, value=text("an input")))
    report = report_on(trunk)
    keys = "mac", "device", "vendor", "vendor_name", "name"
    assert [tuple(station[key] for key in keys) for station in report["stations"]] == [
        (1, None, None, None, None),
        (2, 20, 7, "Acme", "Büro"),
        (3, None, None, None, "asked by the wildcard"),
        (200, 99, None, None, None),
    ]
    assert findings(report) == {}


@pytest.mark.parametrize(
    ("claims", "expected"),
    [
        ([(2, 5, None), (2, 6, (9, b"\1")), (2, 7, (9, b"\4")), (2, 6, (9, b"\1"))], {}),
        ([(2, 6, (9, b"\7")), (3, 6, (9, b"\7"))], {}),  # one device, two routers
        ([(2, 5, None), (2, 5, (9, b"\7"))], {}),  # a router, under its other address
        ([(3, 5, None), (2, 5, (9, b"\3"))], {}),  # a proxy
        ([(3, 5, None), (2, 5, (9, b"\7"))], {"duplicate_device": [2, 3]}),
        ([(2, 5, (9, b"\7")), (2, 5, (8, b"\7"))], {"duplicate_device": [2]}),
        ([(1, 5, None), (2, 5, None), (3, 5, None)], {"duplicate_device": [1, 2, 3]}),
        ([(2, 5, None), (3, 5, None), (3, 6, None)], {}),  # mended while we listen
        ([(2, UNCONFIGURED, None), (3, UNCONFIGURED, None)], {"unconfigured_device": [2, 3]}),
    ],
)
def test_device_numbers(report_on, claims, expected):
    trunk = Trunk()
    for mac, number, source in claims:
        trunk.rotate(**{f"s{mac}": i_am(number, source=source)})
    assert findings(report_on(trunk)) == expected


def test_a_router_stands_for_its_devices_but_is_not_them(report_on, on_file):
    trunk = Trunk()
    for n in 1, 2:
        trunk.rotate(s2=i_am(100 + n, source=(9, bytes([n]))))
    report = report_on(trunk)
    assert (report["stations"][1]["router"], report["stations"][1]["device"]) == (True, None)
    assert [(d["mac"], d["address"], d["device"]) for d in report["devices"]] == [
        (2, "9:1", 101),
        (2, "9:2", 102),
    ]
    assert "router to 2 devices" in on_file("scan", trunk).out


# Replies


@pytest.mark.parametrize("baud", [9600, 115200])
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(("delay", "expected"), [(0.245, {}), (0.275, {"late_replies": [3]})])
def test_a_reply_is_timed_to_its_first_octet(report_on, baud, known, delay, expected):
    trunk = Trunk(baud=baud)
    trunk.rotate(20, after=40 / baud)
    for _ in range(20):  # with the least turnaround, which shows the rate
        for source, destination in (1, 2), (2, 3), (3, 1):
            trunk.send(source, destination, kind=TOKEN, after=40 / baud)
    trunk.ask(3, read(1), ack(1, value=b"\x21\x01" * 230 if delay < 0.25 else b"\0"), after=delay)
    trunk.rotate()
    assert findings(report_on(trunk, *["--baud", baud] * known)) == expected


def test_a_reply_after_the_asker_has_moved_on_is_late_and_nothing_else(report_on):
    def scene(trunk):
        trunk.send(1, 200, read(1), REQUEST)
        trunk.rotate(3, after=0.26)
        trunk.send(200, 1, ack(1))

    report = report_on(repeated(scene), "--baud", 38400)
    assert findings(report) == {"late_replies": [200]}
    assert report["stations"][-1]["slowest_reply_ms"] == pytest.approx(297, abs=1)


def test_a_listener_that_was_held_up_blames_nobody(report_on):
    trunk = Trunk()
    trunk.rotate(10)
    trunk.ask(3, read(1), ack(1), after=0.3)
    trunk.records.append((trunk.time, wire(TOKEN, 2, 1)))
    assert findings(report_on(trunk)) == {}


def test_postponed_replies_and_shares_of_the_wire(report_on):
    def scene(trunk):
        trunk.ask(2, read(1), b"", after=0.2)
        trunk.send(1, 2, kind=TOKEN)
        trunk.send(2, 1, ack(1))
        trunk.send(2, 3, kind=TOKEN)
        trunk.send(3, 1, kind=TOKEN)

    trunk = repeated(scene)
    report = report_on(trunk, "--baud", 38400)
    assert (findings(report), report["stations"][1]["postponed"]) == ({}, 6)
    assert report["stations"][1]["reply_ms"] == pytest.approx(200, abs=0.01)
    for station in report["stations"]:
        own = sum(len(octets) for _, octets in trunk.records if octets[4] == station["mac"])
        assert station["wire_share"] == pytest.approx(own / len(trunk.dump()), abs=1e-4)


@pytest.mark.parametrize(
    ("question", "answer", "expected"),
    [
        (lambda n: read(7), b"", {"repeated_requests": [2]}),
        (lambda n: read(7), ack(7), {}),
        (lambda n: read(n), b"", {}),
        (lambda n: read(7, source=(9, bytes([n]))), b"", {}),
        (lambda n: read(7, destination=(9, b"\4")), ack(7, source=(9, b"\4")), {}),
        (lambda n: read(7, destination=(9, b"\4")), ack(7), {"repeated_requests": [2]}),
    ],
)
def test_a_request_is_repeated_only_if_it_had_no_answer(report_on, question, answer, expected):
    trunk = Trunk()
    for n in range(4):
        trunk.ask(2, question(n), answer)
        trunk.rotate()
    assert findings(report_on(trunk)) == expected


# Broadcasts


@pytest.mark.parametrize(("rotations", "expected"), [(2, {"broadcast_storm": [2]}), (80, {})])
def test_a_storm_of_who_is(report_on, rotations, expected):
    report = report_on(repeated(lambda t: (t.rotate(s2=WHO_IS), t.rotate(rotations)), times=40))
    assert findings(report) == expected
    assert not expected or "40 broadcasts in 1.7 s, most of them Who-Is" in message(
        report, "broadcast_storm"
    )


@pytest.mark.parametrize(("rounds", "expected"), [(1, {}), (5, {"broadcast_storm": [2]})])
def test_many_devices_may_answer_one_who_is(report_on, rounds, expected):
    trunk = Trunk(baud=115200)
    for n in [*range(120)] * rounds:
        trunk.rotate(s2=i_am(n, source=(9, bytes([n]))))
    assert findings(report_on(trunk)) == expected


# What is no noise


@pytest.mark.parametrize("form", [Trunk.pcap, Trunk.dump])
@pytest.mark.parametrize("filler", [b"\x21\x01", b"\x55\xff"])
def test_one_oversize_frame_is_named_in_a_stream_too(report_on, on_file, form, filler):
    def scene(trunk):
        trunk.send(1, 2, read(1), REQUEST)
        trunk.raw(oversize(1, 2, ack(1, value=filler * 300 + bytes(8))))

    content = form(repeated(scene, times=1))
    assert findings(report_on(content)) == {"oversize_frames": [2]}
    assert "2 > 1    Bad frame (BACnet Data Not Expecting Reply, 622 octets)" in (
        on_file("decode", content).out
    )


@pytest.mark.parametrize("length", [1, 5, 8, 20])
def test_records_cut_by_a_snap_length_are_no_fault_of_the_wire(cli, tmp_path, length):
    trunk = repeated(lambda trunk: (trunk.ask(2, read(1), ack(1)), trunk.rotate()))
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    whole.write_bytes(trunk.pcap())
    subprocess.run([needs.program("editcap"), "-s", str(length), whole, cut], check=True)
    (report,) = cli("scan", cut, "--json").objects
    assert [finding["kind"] for finding in report["findings"]] == ["cut_records"]
    assert (report["errors"], report["ring"]) == ({}, [1, 2, 3] * (length >= 8))
    listed = cli("decode", cut)
    assert "Bad frame" not in listed.out
    assert "cut by the capture's snap length" in listed.out
    assert ", 0 bad" in listed.err


def test_garbage_with_a_doubled_ff_by_chance_is_not_telnet(report_on):
    garbage = b"\xfe\x00\xff\xff" * 200
    report = report_on((garbage + b"\x55\xff\xff") * 3 + garbage)
    assert [finding["kind"] for finding in report["findings"]] == ["unknown_format"]


def test_a_station_that_holds_the_token_at_the_end_has_not_dropped_out(report_on):
    trunk = Trunk()
    trunk.send(1, 2, kind=0)
    trunk.send(2, ALL, WHO_IS)
    report = report_on(trunk)
    assert (findings(report), report["ring"]) == ({}, [1, 2])


def test_a_long_frame_at_an_unknown_rate_loses_no_token(report_on):
    trunk = repeated(lambda t: (t.send(1, 2, bytes(1400), kind=33), t.rotate()), baud=9600)
    assert findings(report_on(trunk)) == {}


@pytest.mark.parametrize(("baud", "tick"), [(76800, 0.001), (38400, 0.002), (115200, 1e-6)])
def test_a_long_frame_at_an_unknown_rate_is_neither_a_slow_answer_nor_a_late_reply(
    report_on, baud, tick
):
    trunk, turnaround = Trunk(baud=baud), 40 / baud
    for n in range(6):
        trunk.send(1, 2, bytes(1400), kind=33, after=turnaround)
        trunk.send(1, 2, read(n), REQUEST, after=turnaround)
        trunk.send(2, 1, bytes(1400), kind=33, after=0.24)
        for source, destination in (1, 2), (2, 3), (3, 1):
            trunk.send(source, destination, kind=TOKEN, after=turnaround)
    trunk.records = [(time // tick * tick, octets) for time, octets in trunk.records]
    assert findings(report_on(trunk)) == {}


def test_frames_that_the_listener_missed_blame_nobody():
    survey = Survey(38400)
    for n in range(6):
        for step, (source, destination) in enumerate([(1, 2), (2, 3), (3, 1), (1, 2)]):
            survey.add(n + step / 250, Frame(TOKEN, destination, source, b"", bytes(8)))
        survey.count_lost(100 * (n + 1))
    assert [finding.kind for finding in diagnose(survey)] == ["frames_missed"]


def test_memory_is_flat_whatever_the_trunk_says(monkeypatch):
    monkeypatch.setattr(devices, "MAX_ROUTED", 50)
    survey, sizes = Survey(115200), []
    survey.readers.preload("bacnet")
    tracemalloc.start()
    for n in range(900):
        source = n + 1, b"\1"
        survey.add(n, Frame(DATA, ALL, 1, i_am(n % 9, source=source), bytes(30)))
        survey.add(n, Frame(REQUEST, 2, 1, read(n % 256, source=source), bytes(30)))
        if n in (399, 899):
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 20_000
    assert (len(survey.directory.devices), survey.directory.overflow) == (50, 850)
    assert "850 messages ignored" in overview(survey, "", NO_HEADING)["Not listed"]


@pytest.mark.usefixtures("without_extras")
def test_without_the_extra_the_link_is_still_judged(cli):
    result = cli("scan", needs.INPUTS / "trunks/slow-reply.pcap", "--json")
    assert findings(result.objects[0]) == {"late_replies": [3]}
    assert result.err.count("aiolobac[bacnet]") == 1


def test_the_manual_has_every_finding_and_every_key(report_on):
    page = (needs.PROJECT / "docs/scan.md").read_text()
    findings_part, _, keys_part = page.partition("## JSON")
    rules = "".join(p.read_text() for p in (needs.PROJECT / "aiolobac/analysis/rules").glob("*.py"))
    kinds = re.findall(r'(?:Finding|fault_of)\(\s*"(\w+)"', rules)
    assert set(re.findall(r"(?m)^\| `(\w+)` \|", findings_part)) == set(kinds)
    report = report_on(repeated(lambda trunk: trunk.rotate(s2=i_am(7), s3=i_am(7))))
    parts = report, *(report[key][0] for key in ("stations", "devices", "findings"))
    assert {key for part in parts for key in part} <= set(re.findall(r"`(\w+)`", keys_part))
