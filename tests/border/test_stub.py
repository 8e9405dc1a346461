"""The stub router's decisions, on a simulated LAN. test_lan.py puts it before real peers."""

from collections import Counter
from ipaddress import IPv6Address, IPv6Network
from itertools import pairwise
from random import Random

import pytest

from aiolobac.border.lan.other_routers import MAX_ROUTES
from aiolobac.border.lan.router_discovery import RouteInformation
from aiolobac.border.lan.stub_router import LanAddresses, StubRouter
from aiolobac.ipv6.addressing import ALL_NODES, UNSPECIFIED
from aiolobac.ipv6.wire.nd import RouterAdvertisement, RouterSolicitation
from aiolobac.ipv6.wire.options import OpaqueOption, PrefixInformation, SourceLinkAddress

OFFICE = IPv6Network("2001:db8:1::/64")
SOLICITATION = bytes.fromhex("8500000000000000")


def link_local(number):
    return (IPv6Address("fe80::") + number).packed


def trunk(number):
    return IPv6Network(f"fd{number:02x}:0:0:1::/64")


def spare(number):
    return IPv6Network(f"fd{number:02x}:0:0:2::/64")


def wire(message):
    return message.to_icmp().encode(UNSPECIFIED, UNSPECIFIED)


def ordinary(prefix=OFFICE, valid=86400, preferred=14400, flags=0, **more):
    option = PrefixInformation(prefix, valid, preferred, **{"on_link": True} | more)
    return wire(RouterAdvertisement(1800, 64, flags, options=(option,)))


class Lan:
    """Stub routers that hear each other and themselves, and perhaps an ordinary router."""

    def __init__(self):
        self.now, self.drops, self.stubs, self.sent = 0.0, Counter(), {}, []
        self.answer = None

    def start(self, number, address=None):
        addresses = LanAddresses(link_local(address or number), bytes([2, 0, 0, 0, 0, number]))
        stub = StubRouter(
            addresses, [trunk(number)], spare(number), self.drops, Random(number), self.now
        )
        self.stubs[stub] = addresses.address
        return stub

    def tell(self, data, source=99, hop_limit=255):
        for stub in self.stubs:
            address = link_local(source) if isinstance(source, int) else source
            stub.receive(data, address, hop_limit, self.now)

    def run(self, seconds):
        end = self.now + seconds
        while True:
            for stub, address in self.stubs.items():
                stub.advance(self.now)
                while stub.outgoing:
                    message, destination = stub.outgoing.pop(0)
                    self.sent.append((self.now, message, destination))
                    if destination[0] == 0xFF:
                        self.tell(wire(message), address)
                    for other in [each for each in self.stubs if self.stubs[each] == destination]:
                        other.receive(wire(message), address, 255, self.now)
                    if self.answer and isinstance(message, RouterSolicitation):
                        self.tell(self.answer)
            if self.now == end:
                return
            self.now = max(self.now, min([end, *(stub.deadline for stub in self.stubs)]))

    def advertisements(self, to=ALL_NODES):
        return [
            (time, message)
            for time, message, destination in self.sent
            if isinstance(message, RouterAdvertisement) and destination == to
        ]

    @property
    def latest(self):
        return self.advertisements()[-1][1]


@pytest.fixture
def lan():
    return Lan()


def test_on_a_bare_lan_it_listens_and_then_offers_a_route_and_a_prefix(lan):
    lan.start(1)
    lan.run(3600)
    times = [time for time, _ in lan.advertisements()]
    assert 3.5 < times[0] < 4
    assert all(3 <= later - earlier <= 16 for earlier, later in pairwise(times[:3]))
    assert all(154 <= later - earlier <= 206 for earlier, later in pairwise(times[2:]))
    assert wire(lan.latest)[4:].hex(" ", 4) == (
        "00020000 00000000 00000000"  # no hop limit, the SNAC flag, no default router, no timers
        " 01010200 00000001"
        " 030440c0 00000708 00000708 00000000 fd010000 00000002 00000000 00000000"
        " 18024018 00000708 fd010000 00000001"
    )


def test_it_leaves_the_lans_own_prefix_alone_and_copies_its_flags(lan):
    lan.answer = ordinary(flags=0xC8)
    stub = lan.start(1)
    lan.run(7200)  # that router speaks only when asked
    assert not any(message.find(PrefixInformation) for _, message in lan.advertisements())
    assert (lan.latest.flags, lan.latest.router_lifetime) == (0xC2, 0)
    assert stub.routes == {OFFICE: None, spare(1): None}
    assert sum(isinstance(message, RouterSolicitation) for _, message, _ in lan.sent) < 15


@pytest.mark.parametrize(
    "answer",
    [
        ordinary(autonomous=False),
        ordinary(on_link=False),
        ordinary(preferred=0),
        ordinary(valid=100, preferred=200),
        ordinary(IPv6Network("2001:db8::/56")),
        ordinary(IPv6Network("fe80::/64")),
        ordinary(IPv6Network("ff05::/64")),
        ordinary(IPv6Network("::/64")),
    ],
)
def test_a_prefix_that_gives_no_address_does_not_count(lan, answer):
    lan.answer = answer
    stub = lan.start(1)
    lan.run(10)
    assert stub.is_offering


def test_it_yields_to_an_ordinary_router_and_steps_in_when_that_dies(lan):
    stub = lan.start(1)
    lan.run(100)
    lan.answer = ordinary(IPv6Network("fdff::/64"))
    lan.tell(lan.answer)
    lan.run(500)
    old = lan.latest.find(PrefixInformation)
    assert old.preferred_lifetime == 0 < 1300 <= old.valid_lifetime < 1800
    lan.run(2000)
    assert lan.latest.find(PrefixInformation) is None

    lan.answer = None
    lan.run(600)
    assert stub.is_offering


def test_a_newcomer_does_not_wait_for_a_dead_router_to_go_stale(lan):
    lan.start(1)
    lan.tell(ordinary())
    lan.run(100)
    lan.tell(SOLICITATION, 50)
    lan.run(4)
    assert lan.latest.find(PrefixInformation).preferred_lifetime == 1800


@pytest.mark.parametrize("one_host", [False, True])
def test_routers_that_start_together_agree_and_take_over_from_each_other(lan, one_host):
    stubs = {number: lan.start(number, 7 if one_host else None) for number in (3, 1, 2)}
    lan.run(4000)
    (first,) = [number for number, stub in stubs.items() if stub.is_offering]
    leaver = stubs.pop(first)
    for stub in stubs.values():
        assert stub.routes[spare(first)] is None
        assert stub.routes.get(trunk(first)) == (None if one_host else link_local(first))

    leaver.leave(lan.now)
    lan.run(0)
    del lan.stubs[leaver]
    lan.run(10)
    assert [number for number, stub in stubs.items() if stub.is_offering] == [min(stubs)]
    for stub in stubs.values():
        assert trunk(first) not in stub.routes
        assert spare(first) in stub.routes  # hosts keep those addresses for a while
    assert not lan.drops


def test_a_latecomer_renumbers_nothing(lan):
    early = lan.start(9)
    lan.run(100)
    late = lan.start(1)
    lan.run(2000)
    assert (early.is_offering, late.is_offering) == (True, False)


def test_leaving_withdraws_everything(lan):
    stub = lan.start(1)
    lan.run(10)
    stub.leave(lan.now)
    lan.run(1000)
    assert lan.advertisements()[-1][0] == 10
    assert lan.latest.find(PrefixInformation) == PrefixInformation(spare(1), 0, 0, on_link=True)
    assert RouteInformation.parse(lan.latest.find(OpaqueOption)) == RouteInformation(trunk(1), 0)


def test_a_default_router_on_our_own_address_is_not_undone(lan):
    stub = lan.start(1)
    lan.tell(ordinary(flags=0x08), 1)
    lan.run(100)
    stub.leave(lan.now)
    lan.run(0)
    assert (lan.latest.router_lifetime, lan.latest.flags) == (1700, 0x0A)


def test_renumbering_moves_the_route(lan):
    stub = lan.start(1)
    lan.run(100)
    stub.set_trunks([trunk(5)], lan.now)
    lan.run(1)
    routes = map(RouteInformation.parse, lan.latest.find_all(OpaqueOption))
    assert {route.prefix: route.lifetime for route in routes} == {trunk(5): 1800, trunk(1): 0}


def test_nobody_on_the_lan_can_draw_the_trunks_prefix_or_the_world_to_itself(lan):
    stub = lan.start(1)
    for prefix in trunk(1), IPv6Network("::/0"), IPv6Network("2000::/3"):
        lan.tell(ordinary(prefix))
        option = RouteInformation(prefix, 1800).to_option()
        lan.tell(wire(RouterAdvertisement(0, flags=0x02, options=(option,))))
    assert stub.routes == {spare(1): None}
    assert stub.conflicting == [trunk(1)]


def test_a_solicitation_is_answered_within_half_a_second(lan):
    lan.start(1)
    lan.run(100)
    lan.tell(SOLICITATION, 50)
    lan.tell(SOLICITATION, UNSPECIFIED)
    lan.run(0.5)
    assert len(lan.advertisements(to=link_local(50))) == 1
    assert lan.advertisements()[-1][0] >= 100


@pytest.mark.parametrize(
    ("data", "source", "hop_limit", "reason"),
    [
        (ordinary(), 99, 254, "hop_limit"),
        (SOLICITATION, 99, 1, "hop_limit"),
        (ordinary(), IPv6Address("2001:db8::1").packed, 255, "source"),
        (
            wire(RouterSolicitation(options=(SourceLinkAddress(bytes(6)),))),
            UNSPECIFIED,
            255,
            "source",
        ),
        (b"\x86\x01" + ordinary()[2:], 99, 255, "malformed"),
        (ordinary()[:15], 99, 255, "malformed"),
        (ordinary()[:-1], 99, 255, "malformed"),
        (ordinary() + b"\x01\x00" + bytes(6), 99, 255, "malformed"),
        (SOLICITATION[:7], 99, 255, "malformed"),
    ],
)
def test_an_invalid_message_changes_nothing(lan, data, source, hop_limit, reason):
    stub = lan.start(1)
    lan.run(100)
    lan.sent.clear()
    lan.tell(data, source, hop_limit)
    lan.run(10)
    assert lan.drops == {f"lan_nd_{reason}": 1}
    assert (lan.sent, stub.is_offering, stub.routes) == ([], True, {spare(1): None})


def test_floods_get_few_answers_and_displace_no_route(lan):
    stub = lan.start(1)
    lan.tell(ordinary())
    lan.run(10)
    lan.sent.clear()
    for number in range(3000):
        lan.tell(SOLICITATION, 1000 + number)
        lan.tell(ordinary(IPv6Network(f"2001:db8:2:{number:x}::/64")), 1000 + number)
        lan.run(0.01)
    assert all(b[0] - a[0] > 2.999 for a, b in pairwise(lan.advertisements()))
    assert 100 < len(lan.sent) < 150
    assert OFFICE in stub.routes
    assert len(stub.routes) == MAX_ROUTES + 1
    assert lan.drops["lan_route_table_full"] > 2900
