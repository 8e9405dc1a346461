"""The transitions of the master node, as they show on the wire. The test plays station 1."""

import asyncio
from itertools import pairwise

import pytest

from aiolobac.mstp.frames import Frame
from aiolobac.mstp.service import DataIndication, Postpone
from tests.support.stations import POLL, POLL_REPLY, TOKEN, now, until

BACNET = (4, 5, 6, 32, 33, 34, 200)


def heads(frames):
    return [(frame.frame_type, frame.destination) for frame in frames]


async def admit(segment, mac=3, max_master=5, **options):
    """Bring a station into a ring with us, and take the token back."""
    station = await segment.start(mac, max_master=max_master, accept=BACNET, **options)
    await asyncio.sleep(0.3)
    assert heads(await segment.say(POLL, mac, 1)) == [(POLL_REPLY, 1)]
    await segment.say(TOKEN, mac, 1, then=0)
    await until(lambda: heads(segment.frames(mac))[-1] == (POLL, 1))
    assert heads(await segment.say(POLL_REPLY, mac, 1)) == [(TOKEN, 1)]
    await segment.say(TOKEN, 9, 1)  # shows the token in use
    return station


async def test_a_lone_station_waits_for_its_slot_then_polls_every_address(segment):
    station = await segment.start(3, max_master=5)
    await until(lambda: station.ring.state == "sole_master")
    assert 0.53 <= segment.log[0][0] < 0.54  # LostToken, GenerateToken
    assert heads(segment.frames())[:5] == [(POLL, mac) for mac in (4, 5, 0, 1, 2)]  # SendNextPFM
    await asyncio.sleep(1)  # SoleMasterRestartMaintenancePFM, SendMaintenancePFM
    assert heads(segment.frames())[5:15] == [(POLL, mac) for mac in (4, 5, 0, 1, 2)] * 2
    assert station.events == ["sole_master"]


async def test_a_sole_master_sends_its_data_and_admits_a_newcomer(segment):
    first = await segment.start(3, max_master=5)
    first.send(255, b"anyone?")
    await until(lambda: Frame(34, 255, 3, b"anyone?") in segment.frames())
    second = await segment.start(1, max_master=5)
    await until(lambda: first.ring.state == second.ring.state == "joined")
    assert (first.ring.successor, second.ring.successor) == (1, 3)
    assert first.events == ["sole_master", "joined"]


async def test_an_unknown_successor_is_sought_from_the_next_address(segment):
    await admit(segment)  # ReceivedPFM, NextStationUnknown, ReceivedReplyToPFM
    polls = [(POLL, mac) for mac in (4, 5, 0, 1)]
    assert heads(segment.frames(3)) == [(POLL_REPLY, 1), *polls, (TOKEN, 1)]


async def test_maintenance_polls_one_address_a_token_after_every_fifty(segment):
    await segment.ring(1, 4, max_master=5)
    await asyncio.sleep(1.5)
    sent = heads(segment.frames(1))
    start = sent.index((POLL, 2), 10)
    sweep = [(POLL, 2), (TOKEN, 4), (POLL, 3), (TOKEN, 4)]  # SendMaintenancePFM, DoneWithPFM
    rest = [(TOKEN, 4)] * 50  # ResetMaintenancePFM, then SendToken
    assert sent[start : start + 58] == sweep + rest + sweep


async def test_an_unused_token_is_retried_once_before_the_search(segment):
    station = await admit(segment)
    start = now()
    await segment.say(TOKEN, 3, 1, then=0.15)
    sent = [(time, frame) for time, frame in segment.log if time > start and frame.source == 3]
    # RetrySendToken, FindNewSuccessor
    assert heads(frame for _, frame in sent[:3]) == [(TOKEN, 1), (TOKEN, 1), (POLL, 2)]
    assert all(0.035 <= b - a < 0.038 for (a, _), (b, _) in pairwise(sent[:3]))
    assert station.ring.token_retries == 1


async def test_a_station_never_polls_itself(segment):
    first, second = await segment.ring(2, 3, max_master=5)
    await first.task.aclose()
    start = now()
    await until(lambda: second.ring.state == "sole_master")
    await asyncio.sleep(0.002)
    polled = [f.destination for f in segment.frames(3, start) if f.frame_type == POLL]
    assert 3 not in polled
    assert polled[-6:] == [4, 5, 0, 1, 2, 4]  # FindNewSuccessorUnknown


@pytest.mark.parametrize("limit", [1, 3])
async def test_a_token_carries_at_most_max_info_frames(segment, limit):
    station = await admit(segment, max_info_frames=limit)
    for number in range(5):
        station.send(1, bytes([number]))
    assert heads(await segment.say(TOKEN, 3, 1)) == [(34, 1)] * limit + [(TOKEN, 1)]


@pytest.mark.parametrize("size", [0, 1, 501])
async def test_a_test_request_is_answered_with_its_data(segment, size):
    await admit(segment)
    assert await segment.say(3, 3, 1, b"t" * size, then=0.1) == [Frame(4, 1, 3, b"t" * size)]


@pytest.mark.parametrize(
    ("frame_type", "destination"),
    [(TOKEN, 255), (POLL, 255), (3, 255), (POLL_REPLY, 3), (7, 3), (20, 3), (5, 4), (34, 4)],
)
async def test_unwanted_frames_get_no_answer_and_no_delivery(segment, frame_type, destination):
    station = await admit(segment)
    data = b"" if frame_type in (TOKEN, POLL, POLL_REPLY, 7) else b"data"
    assert await segment.say(frame_type, destination, 1, data, then=0.3) == []
    assert station.received == []


@pytest.mark.parametrize(
    ("frame_type", "destination"),
    [(4, 3), (6, 3), (33, 3), (34, 255), (200, 3), (5, 255), (32, 255)],
)
async def test_data_that_needs_no_reply_is_delivered(segment, frame_type, destination):
    station = await admit(segment)
    data = b"d" * (600 if frame_type in (32, 33) else 6)
    assert await segment.say(frame_type, destination, 1, data, then=0.3) == []
    assert station.of(DataIndication) == [DataIndication(frame_type, destination, 1, data)]


async def test_a_timely_reply_needs_no_token(segment):
    station = await admit(segment)
    await segment.say(5, 3, 1, b"request", then=0.1)
    (request,) = station.of(DataIndication)
    station.send(1, b"reply", 6, reply_to=request.request_id)
    start = now()
    await asyncio.sleep(0.3)
    assert segment.frames(3, start) == [Frame(6, 1, 3, b"reply")]


async def test_a_late_reply_is_postponed_and_then_waits_for_the_token(segment):
    station = await admit(segment)
    assert heads(await segment.say(5, 3, 1, b"request", then=0.25)) == [(7, 1)]  # DeferredReply
    station.send(1, b"reply", 6, reply_to=station.of(DataIndication)[0].request_id)
    assert await segment.say(TOKEN, 9, 1) == []
    assert heads(await segment.say(TOKEN, 3, 1)) == [(6, 1), (TOKEN, 1)]


async def test_the_reply_to_one_request_is_never_sent_for_another(segment):
    station = await admit(segment)
    await segment.say(5, 3, 1, b"first", then=0.25)
    await segment.say(5, 3, 1, b"second")
    first, second = station.of(DataIndication)
    start = now()
    station.send(1, b"reply", 6, reply_to=first.request_id)
    station.task.submit(Postpone(first.request_id))
    await asyncio.sleep(0.05)
    assert segment.frames(3, start) == []
    station.task.submit(Postpone(second.request_id))
    await asyncio.sleep(0.005)
    assert heads(segment.frames(3, start)) == [(7, 1)]


async def test_a_request_that_nobody_takes_does_not_hold_up_the_bus(segment):
    station = await segment.start(3)
    await asyncio.sleep(0.3)
    assert heads(await segment.say(5, 3, 1, b"request")) == [(7, 1)]
    assert station.drops == {"mstp_unwanted_type": 1}


@pytest.mark.parametrize(
    ("answer", "delivered", "keeps_token"),
    [
        ((6, 3, 1, b"reply"), True, True),  # ReceivedReply
        ((7, 3, 1), False, True),  # ReceivedPostpone
        ((34, 3, 1, b"other"), False, False),  # ReceivedUnexpectedFrame
        ((TOKEN, 4, 1), False, False),
    ],
)
@pytest.mark.parametrize(("frame_type", "size"), [(3, 5), (5, 5), (32, 502)])
async def test_a_request_waits_for_its_answer(
    segment, frame_type, size, answer, delivered, keeps_token
):
    station = await admit(segment)
    station.send(1, b"r" * size, frame_type)
    assert heads(await segment.say(TOKEN, 3, 1, then=0.2)) == [(frame_type, 1)]  # SendAndWait
    assert heads(await segment.say(*answer)) == [(TOKEN, 1)] * keeps_token
    assert station.received == [b"reply"] * delivered


async def test_an_unanswered_request_costs_the_rest_of_the_token(segment):
    station = await admit(segment, max_info_frames=2)
    station.send(1, b"request", 5)
    station.send(1, b"next")
    assert heads(await segment.say(TOKEN, 3, 1, then=0.31)) == [(5, 1), (TOKEN, 1)]
    (asked, _), (passed, _) = segment.log[-2:]
    assert 0.255 <= passed - asked <= 0.3  # ReplyTimeout
    assert station.ring.reply_timeouts == 1


async def test_a_damaged_reply_ends_the_wait(segment):
    station = await admit(segment)
    station.send(1, b"request", 5)
    await segment.say(TOKEN, 3, 1)
    start = now()
    segment.bus.inject(b"\x55\xff" + bytes(6))
    await asyncio.sleep(0.02)
    assert heads(segment.frames(3, start)) == [(TOKEN, 1)]  # InvalidFrame


async def test_a_broadcast_request_waits_for_nobody(segment):
    station = await admit(segment)
    station.send(255, b"request", 5)
    assert heads(await segment.say(TOKEN, 3, 1)) == [(5, 255), (TOKEN, 1)]


async def test_a_poller_that_hears_another_token_holder_gives_up(segment):
    await segment.start(3, max_master=5)
    await until(segment.frames)
    assert await segment.say(TOKEN, 2, 1, then=0.45) == []  # ReceivedUnexpectedFrame


async def test_traffic_before_our_slot_stops_us_making_a_token(segment):
    await segment.start(9)
    await asyncio.sleep(0.55)
    assert await segment.say(POLL, 2, 1, then=0.55) == []  # SawFrame


async def test_a_slot_that_was_slept_through_comes_round_after_all_the_others(segment):
    await segment.start(3, max_master=20)
    await asyncio.sleep(0.4)
    segment.bus.stall(3, 0.2)
    await until(segment.frames)
    assert 0.5 + 0.21 + 0.03 <= segment.log[0][0] < 0.5 + 0.21 + 0.04


async def test_closing_ends_the_frame_in_hand_and_passes_the_token_on(segment):
    first, second, third = await segment.ring(1, 2, 3, max_info_frames=9)
    for _ in range(9):
        second.send(1, b"x" * 1500)
    await asyncio.sleep(0.1)
    await second.task.aclose()
    await asyncio.sleep(1)
    assert first.received == [b"x" * 1500]
    assert first.events == third.events == ["joined"]
    assert first.ring.successor == 3
