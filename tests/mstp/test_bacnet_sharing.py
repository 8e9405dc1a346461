"""Several programs at one MAC address. The messages are spelled out from Clauses 6 and 20."""

from random import Random

import pytest

from aiolobac.mstp.bacnet_sharing import DEVICE, HOLD, MAX_EXCHANGES, BacnetSharing

SERVER, ROUTER = 4, 9
TO_FAR, FROM_FAR = "0124 0014 01 05 ff", "0108 0014 01 05"
READ = "0104 0003 {:02x} 0c"
ACK = "0100 30 {:02x} 0c"
SUBSCRIBE = "0104 0003 01 05 0a 1234 1c00800001"
NOTIFICATION = "0100 1002 0a 1234 1c02000007"


class Host:
    """Messages are text in hexadecimal, and each leaves at once."""

    def __init__(self):
        self.sharing, self.now = BacnetSharing(), 0
        self.sharing.clients |= dict.fromkeys("ab")

    def send(self, program, message, station=SERVER, left=True):
        data, copy = self.sharing.send(program, station, bytes.fromhex(message), self.now)
        if copy and left is not None:
            copy.settle(left, self.now)
        return data

    def ask(self, program, invoke_id, **options):
        return self.send(program, READ.format(invoke_id), **options)[4]

    def receive(self, message, station=SERVER):
        return dict(self.sharing.receive(station, bytes.fromhex(message), self.now))

    def answer(self, wire_id):
        return {program: data[3] for program, data in self.receive(ACK.format(wire_id)).items()}

    def fill(self, program, *, answered):
        """Use all IDs but 7."""
        for invoke_id in {*range(256)} - {7}:
            wire_id = self.ask(program, invoke_id)
            if answered:
                self.answer(wire_id)


@pytest.fixture
def host():
    return Host()


@pytest.mark.parametrize(
    "answer",
    ["20 {} 0f", "30 {} 0c", "3c {} 00 01 0c", "41 {} 00 01", "50 {} 0c", "60 {} 09", "71 {} 04"],
)
def test_every_kind_of_answer_goes_to_its_own_program(host, answer):
    ids = {program: host.ask(program, 7) for program in ("a", DEVICE, "b")}
    assert len({*ids.values()}) == 3
    for program, wire_id in ids.items():
        received = host.receive("0100" + answer.format(f"{wire_id:02x}"))
        assert received == {program: bytes.fromhex("0100" + answer.format("07"))}


@pytest.mark.parametrize("message", ["0003 {} 0c", "0c03 {} 01 01 10", "40 {} 00 01", "70 {} 00"])
def test_repeats_segments_and_aborts_keep_the_id_of_their_request(host, message):
    host.ask(DEVICE, 7)
    wire_id = host.ask("a", 7)
    sent = host.send("a", "0100" + message.format("07"))
    assert sent == bytes.fromhex("0100" + message.format(f"{wire_id:02x}"))


def test_a_device_behind_a_router_is_known_by_its_own_address(host):
    first, second = (host.send(each, TO_FAR + "0003 07 0c", ROUTER)[-2] for each in "ab")
    assert (first, second, host.ask("b", 7, station=ROUTER)) == (7, 8, 7)
    assert [*host.receive(FROM_FAR + "30 07 0c", station=3)] == ["a"]


def test_what_a_router_forwards_and_serves_is_left_alone(host):
    host.ask("a", 7)
    for message in "010c 0001 01 63 0003 07 0c", ACK.format(7), "0100 71 07 04", "ff":
        assert host.send(DEVICE, message) == bytes.fromhex(message)
    for message in "0120 0001 01 63 ff 30 07 0c", READ.format(7), "0100 70 07 00", "0100 1008", "":
        assert host.receive(message) == {DEVICE: bytes.fromhex(message)}


@pytest.mark.parametrize("message", ["0120 ffff 00 ff 1000 c4", "0100 1001 c4", "0180 01 0014"])
def test_all_programs_hear_who_is_there(host, message):
    assert {*host.receive(message)} == {DEVICE, "a", "b"}


@pytest.mark.parametrize(
    "message",
    ["0100 1000 c4", "0100 30 07 0c", "0100 20 07 0f", "0100 71 07 04", "0180 01 0014", "02",
     "010c 0001 01 63 0003 07 0c"],
)  # fmt: skip
def test_a_client_cannot_speak_as_a_device_or_a_router(host, message):
    with pytest.raises(PermissionError):
        host.send("a", message)


def test_the_answer_to_a_client_that_was_killed_reaches_nobody(host):
    host.ask("a", 7)
    del host.sharing.clients["a"]
    host.now += HOLD - 1
    host.fill(DEVICE, answered=True)
    assert 7 not in (host.ask(DEVICE, 7), host.ask("b", 7))
    assert host.answer(7) == {}


@pytest.mark.parametrize(
    ("left", "wait", "free"),
    [(True, 1, False), (None, 9 * HOLD, False), (False, 0, True), (True, HOLD, True)],
)
def test_an_id_is_reserved_for_as_long_as_an_answer_may_come(host, left, wait, free):
    host.ask("a", 7, left=left)
    host.now += wait
    host.fill(DEVICE, answered=False)
    if free:
        assert host.ask("b", 7) == 7
    else:
        with pytest.raises(OSError, match="every BACnet invoke ID"):
            host.ask("b", 7)


def test_a_stray_answer_is_not_taken_for_one_whose_id_was_replaced(host):
    host.ask("a", 7, left=False)
    host.now += HOLD - 1
    host.ask(DEVICE, 7)
    host.now += 2
    host.ask(DEVICE, 100)  # which forgets the client's
    assert (host.answer(7), host.answer(8)) == ({}, {DEVICE: 7})


def test_lost_answers_do_not_use_up_the_ids_of_a_busy_device(host):
    for round_ in range(5):
        for invoke_id in range(256):
            host.ask(DEVICE, invoke_id)
            if round_:
                host.answer(invoke_id)
        host.now += HOLD / 3
    assert host.answer(host.ask("a", 7)) == {"a": 7}


def test_a_client_that_floods_leaves_ids_for_the_others(host):
    with pytest.raises(OSError, match="too many"):
        host.fill("a", answered=False)
    for program in "b", DEVICE:
        assert host.answer(host.ask(program, 1)) == {program: 1}
    for number in range(3 * MAX_EXCHANGES):
        host.send("a", f"0124 0014 02 {number:04x} ff 0003 07 0c", left=False)
    assert len(host.sharing._exchanges) <= MAX_EXCHANGES


def test_a_rejection_by_a_router_goes_only_where_it_surely_belongs(host):
    rejection = "0180 03 04 0014"
    assert [*host.receive(rejection)] == [DEVICE]
    for program in "ab":
        host.send(program, TO_FAR + "0003 07 0c", ROUTER)
        assert [*host.receive(rejection)] == [program]
    for program in "a", DEVICE:
        host.send(program, TO_FAR + "0003 09 0c", ROUTER)
    assert host.receive(rejection) == {}


def test_notifications_go_to_their_subscriber(host):
    host.send("a", SUBSCRIBE)
    assert [*host.receive(NOTIFICATION)] == [*host.receive("0104 0003 05 01 0a 1234")] == ["a"]
    assert [*host.receive(NOTIFICATION, station=5)] == [DEVICE]
    with pytest.raises(OSError, match="another program subscribes"):
        host.send("b", SUBSCRIBE)
    del host.sharing.clients["a"]
    assert host.receive(NOTIFICATION) == {}
    host.send(DEVICE, SUBSCRIBE)
    assert [*host.receive(NOTIFICATION)] == [DEVICE]


@pytest.mark.parametrize("seed", range(3))
def test_no_answer_is_misdelivered_among_losses_repeats_and_kills(host, seed):
    rng, programs, in_flight, delivered = Random(seed), [DEVICE, "a", "b"], [], 0
    for step in range(6000):
        host.now += 0.02
        if rng.random() < 0.01:
            del host.sharing.clients[programs.pop(1)]
            programs.append(step)
            host.sharing.clients[step] = None
        program, own_id = rng.choice(programs), rng.randrange(256)
        for _ in range(rng.choice([1, 1, 1, 2])):
            wire_id = host.ask(program, own_id)
            if rng.random() > 0.005:
                in_flight.append((wire_id, program, own_id))
        while len(in_flight) > 40:
            wire_id, program, own_id = in_flight.pop(rng.randrange(len(in_flight)))
            assert host.answer(wire_id) == ({program: own_id} if program in programs else {})
            delivered += program in programs
    assert delivered > 5000
