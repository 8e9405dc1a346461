"""The checker can fail: each test puts a fault of an earlier release back, and sees it caught."""

import asyncio
from dataclasses import replace
from itertools import count, islice
from math import inf

import pytest
from bacpypes3.apdu import WritePropertyMultipleError

from aiolobac import Node, OutgoingMessage
from aiolobac.bacnet.invoke_ids import Reservation
from aiolobac.link.health import Part
from aiolobac.link.mstp.link import MstpLink
from aiolobac.mstp.turn_deadline import TurnDeadline
from tests.simulation.building import Plan, simulate
from tests.simulation.checker import Violation
from tests.simulation.programs import BacnetServer, Router

pytest.importorskip("lakers")  # the newest Python may have no wheel of it

ATTEMPTS = 10


def first_violation(fault=None, lasting=0, has_router=False):
    """Of small trunks with this fault. Which seed shows it changes with the product's timing."""

    def suits(plan):
        has_fault = any(name == fault and seconds >= lasting for name, _, seconds in plan.faults)
        is_small = len(plan.roles) <= 3 and plan.baud <= 38400 and len(plan.faults) <= 2
        return (
            is_small and (has_fault or not fault) and (Router in plan.roles.values()) == has_router
        )

    for plan in islice(filter(suits, map(Plan.choose, count())), ATTEMPTS):
        try:
            simulate(plan.seed)
        except Violation as violation:
            return str(violation)
    pytest.fail(f"the checker passed {ATTEMPTS} seeds")


def test_a_station_that_is_left_out_and_says_nothing(monkeypatch):
    monkeypatch.setattr(TurnDeadline, "due", property(lambda _: inf))
    assert "has had no turn" in first_violation("jam", lasting=100)


def test_a_command_that_is_carried_out_after_a_freeze(monkeypatch):
    received = MstpLink._frame_received

    def as_if_new(link, frame):
        now = asyncio.get_running_loop().time() + link._mac.task.clock_offset()
        received(link, replace(frame, received_at=now))

    monkeypatch.setattr(MstpLink, "_frame_received", as_if_new)
    assert "after it had ended" in first_violation("freeze", lasting=100)


def test_an_invoke_id_that_is_used_again_at_once(monkeypatch):
    monkeypatch.setattr(Reservation, "keep_until", lambda self, _: setattr(self, "until", -inf))
    monkeypatch.setattr("aiolobac.bacnet.transactions._reference_in", lambda _: None)
    assert "bacnet_read" in first_violation()


def test_a_write_that_fails_part_way_and_is_never_answered(monkeypatch):
    indication = BacnetServer.indication

    async def lose_the_error(app, apdu):
        try:
            await indication(app, apdu)
        except WritePropertyMultipleError:
            app.asap.serverTransactions[-1].give_up()

    monkeypatch.setattr(BacnetServer, "indication", lose_the_error)
    assert "was carried out 2 times" in first_violation()


def test_a_server_that_runs_on_after_its_node_has_ended(monkeypatch):
    monkeypatch.setattr(Node, "serve_forever", lambda _: asyncio.Event().wait())
    assert "the ring is still not whole" in first_violation("second_board", lasting=10)


def test_a_border_router_that_does_not_report_its_host(monkeypatch):
    fail = Part.fail

    def fail_silently(part, *arguments, **keywords):
        if part.name not in ("tun", "lan"):
            fail(part, *arguments, **keywords)

    monkeypatch.setattr(Part, "fail", fail_silently)
    assert "does not report its" in first_violation("host_fault", has_router=True)


def test_a_request_that_is_not_taken_back(monkeypatch):
    monkeypatch.setattr(OutgoingMessage, "withdraw", lambda _: None)
    assert first_violation().startswith("[late]")
