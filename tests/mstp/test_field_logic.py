"""What goes wrong on real trunks, where the cure is logic. L numbers name the scenarios."""

import asyncio
from itertools import pairwise
from random import Random

import pytest

from aiolobac.base.errors import AddressConflictError
from aiolobac.base.events import LinkEvent
from aiolobac.mstp.frames import Frame, encode_frame
from aiolobac.mstp.service import AddressSettled
from aiolobac.mstp.station import Station, StationConfig
from aiolobac.mstp.timing import BAUD_RATES
from tests.mstp.test_master_node import admit, heads
from tests.support.stations import POLL, POLL_REPLY, TOKEN, now, until


def gaps(segment):
    """(silence before a frame, the frame before it, that frame)"""
    octet = 10 / segment.bus.baud
    return [
        (end - len(frame.octets) * octet - last_end, last, frame)
        for (last_end, last), (end, frame) in pairwise(segment.log)
    ]


def message(station, kind):
    (event,) = [event for event in station.of(LinkEvent) if event.kind == kind]
    return event.message


async def test_l1_frames_in_slow_pieces_or_all_at_once_decode_in_order(segment):
    station = await admit(segment)
    frames = [encode_frame(Frame(34, 3, 1, bytes([number]) * 20)) for number in range(1, 5)]
    for start in range(0, len(frames[0]), 3):
        segment.bus.inject(frames[0][start : start + 3])
        await asyncio.sleep(0.03)
    segment.bus.latency = 0.03
    segment.bus.inject(b"".join(frames[1:]))
    await asyncio.sleep(0.1)
    assert station.received == [bytes([number]) * 20 for number in range(1, 5)]


@pytest.mark.parametrize("kept", [1, 2, 7, 8, 30])
async def test_l1_a_frame_after_a_cut_off_one_decodes(segment, kept):
    station = await admit(segment)
    segment.bus.inject(encode_frame(Frame(34, 3, 1, b"x" * 1000))[:kept])
    await asyncio.sleep(0.1 + kept * 10 / 115200)
    await segment.say(34, 3, 1, b"next")
    assert station.received == [b"next"]
    assert station.drops == ({"mstp_frame_timeout": 1} if kept > 1 else {})


@pytest.mark.parametrize("seconds", [0.016, 0.03, 0.036, 0.05, 0.071, 0.2, 0.52, 2])
async def test_l4_a_stalled_station_causes_no_collision_and_rejoins(segment, seconds):
    stations = await segment.ring(1, 2, 3)
    for number in range(12):  # at a different point of the rotation each time
        await asyncio.sleep(0.00027 * number)
        stations[1].send(1, bytes([number]))
        segment.bus.stall(2, seconds)
        await asyncio.sleep(seconds)
        await until(lambda: len(stations[0].received) > number)  # noqa: B023
    assert segment.bus.collisions == 0
    assert stations[0].received == [bytes([number]) for number in range(12)]
    assert all(gap <= 0.015 for gap, last, frame in gaps(segment) if answers(last, frame))


def answers(last, frame):
    is_reply = last.frame_type == TOKEN or frame.frame_type == POLL_REPLY
    return is_reply and last.destination == frame.source


async def test_l4_a_stall_in_mid_frame_loses_nothing(segment):
    first, second = await segment.ring(1, 2)
    first.send(2, b"x" * 1500)
    await asyncio.sleep(0.06)
    segment.bus.stall(2, 0.3)
    await asyncio.sleep(0.5)
    assert second.received == [b"x" * 1500]


@pytest.mark.parametrize("baud", BAUD_RATES)
async def test_l5_answers_come_between_turnaround_and_usage_delay(segment, baud):
    segment.bus.baud = baud
    first, _ = await segment.ring(1, 2)
    first.send(2, b"data")
    await asyncio.sleep(0.5)
    assert min(gap for gap, _, _ in gaps(segment)) >= 40 / baud - 1e-9
    delays = [gap for gap, last, frame in gaps(segment) if answers(last, frame)]
    assert len(delays) > 20
    assert max(delays) <= 0.015


def test_l5_once_pads_are_seen_the_turnaround_leaves_room_for_one():
    station = Station(StationConfig(mac=3), Random(0), now=0)
    token = encode_frame(Frame(TOKEN, 2, 1))
    station.receive(token, 0.1, 0.1)
    assert station.line.clear_at == pytest.approx(0.1 + 40 / 115200)
    station.receive(b"\xff", 0.1001, 0.1001)
    station.receive(token, 0.2, 0.2)
    assert station.line.clear_at == pytest.approx(0.2 + 50 / 115200)


@pytest.mark.parametrize("baud", [9600, 115200])
async def test_l6_the_token_after_a_long_frame_is_not_retried_early(segment, baud):
    segment.bus.baud = baud
    first, second = await segment.ring(1, 2)
    first.send(2, b"x" * 1500)
    await until(lambda: second.received)
    await asyncio.sleep(0.2)
    assert first.ring.token_retries == 0
    assert second.events == ["joined"]


@pytest.mark.parametrize("baud", [9600, 115200])
@pytest.mark.parametrize("latency", [0, 0.0003, 0.002, 0.012])
async def test_l7_echo_is_detected_and_harmless(segment, latency, baud):
    segment.bus.echo, segment.bus.latency, segment.bus.baud = True, latency, baud
    first, second = await segment.ring(1, 2, max_master=3, max_info_frames=4)
    for number in range(8):
        first.send(255, bytes([number]) * 100)
    await until(lambda: len(second.received) == 8)
    assert first.received == []
    assert first.events == second.events == ["joined"]
    assert first.drops == second.drops == {}
    assert first.ring.echo
    assert segment.bus.collisions == first.ring.turns_forgone == 0

    await second.task.aclose()  # its echo must not pass for the successor
    await until(lambda: first.ring.state == "sole_master", within=0.45)
    assert first.ring.token_retries == 1


@pytest.mark.parametrize("baud", [9600, 38400, 115200])
async def test_l7_the_start_of_the_very_first_echo_does_not_cost_the_token(segment, baud):
    segment.bus.echo, segment.bus.baud = True, baud
    station = await segment.start(3, max_master=5)
    station.send(1, b"data")
    await asyncio.sleep(0.3)
    await segment.say(TOKEN, 3, 1)
    await segment.say(TOKEN, 3, 1, then=0.1)
    assert heads(segment.frames(3))[:2] == [(34, 1), (POLL, 4)]
    assert station.ring.turns_forgone == 0


async def test_l7_no_echo_is_claimed_without_one(segment):
    stations = await segment.ring(1, 2)
    await asyncio.sleep(0.5)
    assert not any(station.ring.echo for station in stations)


async def test_l9_answering_polls_in_vain_is_a_transmit_fault(segment):
    await segment.ring(1, 2, max_master=4)
    station = await segment.start(3, max_master=4)
    segment.bus.mute(3)
    await until(lambda: station.events)
    assert "transmit fault" in message(station, "transmit_fault")
    await asyncio.sleep(3)
    segment.bus.restore()
    await until(lambda: station.ring.state == "joined")
    assert station.events == ["transmit_fault", "joined"]


@pytest.mark.parametrize(("theirs", "ours"), [(38400, 115200), (115200, 9600)])
async def test_l10_a_wrong_baud_rate_is_reported_once_and_we_keep_silent(segment, theirs, ours):
    await segment.ring(1, 2, baud=theirs, max_master=4)
    station = await segment.start(3, baud=ours)
    await asyncio.sleep(8)
    assert station.events == ["no_valid_frames"]
    assert f"baud rate is wrong (ours is {ours})" in message(station, "no_valid_frames")
    assert "swapped" in message(station, "no_valid_frames")
    assert segment.frames(3) == []


@pytest.mark.parametrize("others", [(1, 3), (3,)])
@pytest.mark.parametrize("echo", [False, True])
async def test_l11_a_taken_address_is_named_and_its_owner_undisturbed(segment, others, echo):
    segment.bus.echo = echo
    owners = [await segment.start(mac, max_master=5) for mac in others]
    await asyncio.sleep(2)
    newcomer = await segment.start(3, max_master=5)
    newcomer.send(1, b"never sent")
    await asyncio.sleep(3)
    assert isinstance(newcomer.failure, AddressConflictError)
    assert "address 3" in str(newcomer.failure)
    assert segment.bus.collisions == newcomer.ring.polls_answered == 0
    assert 34 not in [frame.frame_type for frame in segment.frames()]
    assert [len(owner.events) for owner in owners] == [1] * len(owners)


@pytest.mark.parametrize("others", [(), (1,)])
@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=pytest.mark.lobac(seed=n)) for n in range(6)]
)
async def test_l11_of_two_twins_that_start_together_one_stays(segment, others, seed):
    stations = [await segment.start(mac, max_master=5) for mac in (3, 3, *others)]
    await asyncio.sleep(6)
    loser, winner = sorted(stations[:2], key=lambda twin: twin.failure is None)
    assert isinstance(loser.failure, AddressConflictError)
    assert winner.ring.state == ("joined" if others else "sole_master")


async def test_l11_one_forged_header_does_not_end_a_member_but_a_second_does(segment):
    station = await admit(segment)
    await segment.say(TOKEN, 3, 1)
    await segment.say(POLL, 77, 3)
    assert station.failure is None
    await segment.say(POLL, 78, 3)
    assert station.events[-1] == "address_conflict"
    assert await segment.say(POLL, 3, 1, then=3) == []


async def test_a_token_is_taken_up_again_on_its_retry_after_a_quick_restart(segment):
    await segment.start(3, max_master=5)
    await asyncio.sleep(0.3)
    assert await segment.say(TOKEN, 3, 1) == []
    assert heads(await segment.say(TOKEN, 3, 1)) == [(POLL, 4)]


@pytest.mark.parametrize(("others", "highest"), [((2, 5), 10), ((5,), 10), ((0, 5), 10)])
async def test_l12_a_max_master_that_hides_us_is_reported(segment, others, highest):
    for mac in others:
        await segment.start(mac, max_master=10)
    station = await segment.start(40)
    await asyncio.sleep(20)
    assert station.events == ["never_polled"]
    assert f"highest address polled is {highest}" in message(station, "never_polled")
    assert "station 5" in message(station, "never_polled")


async def test_l12_a_full_ring_that_polls_nobody_is_reported(segment):
    await segment.ring(0, 1, 2)
    station = await segment.start(40)
    await until(lambda: station.events)
    assert "nobody is polled" in message(station, "never_polled")


async def test_l12_the_longest_honest_wait_for_a_poll_is_not_reported(segment):
    await segment.ring(0, 1, max_master=127)
    await until(lambda: segment.frames()[-2].destination == 127, step=0.0005)
    station = await segment.start(127)
    await until(lambda: station.events)
    assert station.events == ["joined"]


async def test_our_own_max_master_hiding_others_is_reported(segment):
    await segment.ring(1, 40, max_master=40)
    station = await segment.start(5, max_master=10)
    await until(lambda: station.events)
    assert "station 40 is above our max_master of 10" in message(station, "max_master_too_low")


async def assert_one_token(segment, macs):
    start, collisions = now(), segment.bus.collisions
    await asyncio.sleep(0.5)
    tokens = [frame for frame in segment.frames(since=start) if frame.frame_type == TOKEN]
    assert all(a.destination == b.source for a, b in pairwise(tokens))
    assert {token.source for token in tokens} == set(macs)
    assert segment.bus.collisions == collisions


async def test_l13_a_lost_token_is_replaced_by_the_lowest_station(segment):
    stations = await segment.ring(2, 4, 6)
    await until(lambda: segment.frames()[-1].destination == 6, step=0.0002)
    stations[2].send(2, b"x" * 1500)
    await asyncio.sleep(0.05)
    segment.bus.cut(6)
    await asyncio.sleep(1.2)
    await assert_one_token(segment, (2, 4))
    assert stations[0].events == stations[1].events == ["joined", "token_lost", "joined"]
    assert stations[1].ring.tokens_generated == 0


async def test_l13_a_dead_successor_is_passed_over(segment):
    stations = await segment.ring(2, 4, 6)
    await stations[1].task.aclose()
    await asyncio.sleep(0.3)
    await assert_one_token(segment, (2, 6))


@pytest.mark.parametrize("side", [(1,), (1, 2), (1, 3)])
async def test_l13_a_bus_that_is_cut_and_joined_again_has_one_token(segment, side):
    await segment.ring(1, 2, 3, 4)
    segment.bus.cut(*side)
    await asyncio.sleep(2)
    segment.bus.restore()
    await asyncio.sleep(2)
    await assert_one_token(segment, (1, 2, 3, 4))


@pytest.mark.parametrize("baud", [9600, 115200])
@pytest.mark.parametrize("echo", [False, True])
async def test_l13_two_token_holders_in_perfect_step_do_not_stay_so(segment, echo, baud):
    segment.bus.echo, segment.bus.baud = echo, baud
    await segment.start(2, max_master=4)
    await asyncio.sleep(0.01)  # so that both slots open at the same instant
    await segment.start(1, max_master=4)
    await asyncio.sleep(4)
    await assert_one_token(segment, (1, 2))


@pytest.mark.parametrize("inner", [Frame(POLL, 3, 1), Frame(TOKEN, 3, 1), Frame(34, 3, 1, b"in")])
@pytest.mark.parametrize("padding", [0, 3, 46])
async def test_l14_a_frame_inside_another_is_not_seen(segment, inner, padding):
    station = await admit(segment)
    data = bytes(padding) + encode_frame(inner)
    assert await segment.say(6, 9, 1, data, then=0.1) == []
    assert station.received == []


async def test_l18_link_replies_and_other_flows_do_not_wait_behind_a_backlog(segment):
    station = await admit(segment)
    for _ in range(30):
        station.send(1, b"bulk", flow=(1,))
    station.send(1, b"nd", flow=(0,))
    assert heads(await segment.say(POLL, 3, 1)) == [(POLL_REPLY, 1)]
    assert heads(await segment.say(3, 3, 1, b"test")) == [(4, 1)]
    sent = [(await segment.say(TOKEN, 3, 1))[0].data for _ in range(3)]
    assert sent == [b"bulk", b"nd", b"bulk"]


def settled(station):
    return [event.mac for event in station.of(AddressSettled)]


@pytest.mark.parametrize("members", [(), (1,), (1, 64, 65, 66, 68)])
@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=pytest.mark.lobac(seed=n)) for n in range(4)]
)
async def test_stations_that_choose_together_end_with_different_addresses(segment, members, seed):
    fixed = [await segment.start(mac, max_master=72) for mac in members]
    await asyncio.sleep(6 * bool(members))
    before = [list(station.events) for station in fixed]
    choosers = [await segment.start(None, max_master=72) for _ in range(5)]
    await until(lambda: all(map(settled, choosers)), within=120, step=0.1)
    await asyncio.sleep(3)
    assert len({*members, *(mac for station in choosers for mac in settled(station))}) == 5 + len(
        members
    )
    assert [station.failure for station in fixed + choosers] == [None] * (5 + len(members))
    if len(members) > 1:
        assert [station.events for station in fixed] == before


async def test_a_chosen_address_is_one_that_the_ring_polls(segment):
    await segment.ring(1, 2, max_master=4)
    station = await segment.start(None)
    await until(lambda: settled(station), within=60, step=0.1)
    assert settled(station)[0] in (0, 3, 4)
    assert station.events == ["joined"]


async def converse(segment, asker, answerer, delay):
    """The seconds for which the answerer held the next token, and what it then sent."""
    asker.send(2, b"request")
    heard = len(answerer.received)
    await until(lambda: len(answerer.received) > heard, step=0.0001)
    segment.log.clear()
    await asyncio.sleep(delay or 0)
    if delay is not None:
        answerer.send(1, b"answer")
    await asyncio.sleep(0.05)
    (token_end, _), (end, frame) = segment.log[:2]
    return end - len(frame.octets) * 10 / 115200 - token_end, frame.frame_type


async def test_the_token_waits_a_moment_only_for_a_client_that_answers_promptly(segment):
    stations = await segment.ring(1, 2)
    await asyncio.sleep(0.5)
    turnaround = pytest.approx(40 / 115200)
    assert await converse(segment, *stations, 0.002) == (turnaround, TOKEN)
    assert await converse(segment, *stations, 0.002) == (pytest.approx(0.001, abs=2e-4), 34)
    in_vain = pytest.approx(0.003, abs=2e-4), TOKEN
    assert await converse(segment, *stations, 0.020) == in_vain
    assert await converse(segment, *stations, None) == in_vain  # one miss is forgiven
    assert await converse(segment, *stations, None) == (turnaround, TOKEN)
    assert await converse(segment, *stations, None) == (turnaround, TOKEN)
    assert segment.bus.collisions == 0


@pytest.mark.parametrize("disturbance", ["stall", "frame", "close"])
async def test_a_token_that_waits_for_the_client_is_never_used_out_of_turn(segment, disturbance):
    first, second = await segment.ring(1, 2)
    await asyncio.sleep(0.5)
    await converse(segment, first, second, 0.002)
    first.send(2, b"request")
    await until(lambda: len(second.received) == 2, step=0.0001)
    await asyncio.sleep(0.0015)
    segment.log.clear()
    if disturbance == "close":
        await second.task.aclose()
        assert heads(segment.frames(2)) == [(TOKEN, 1)]
    elif disturbance == "stall":
        segment.bus.stall(2, 0.03)
    else:
        await segment.say(6, 9, 8, bytes(200), then=0)
    await asyncio.sleep(0.1)
    assert second.ring.turns_forgone == (disturbance != "close")
    assert segment.bus.collisions == 0
