import pytest

from aiolobac.ieee802154.frames import decode_frame
from tests.ieee802154.support import device, extended, frame, receive, send, short
from tests.lowpan.support import ipv6, udp

BARE = "7a333b"
EVERYONE = short(0xFFFF)


def hop(octets):
    decoded = decode_frame(octets)
    return decoded.source, decoded.destination, decoded.payload.hex()


def test_a_neighbour_needs_no_mesh_header():
    sender = device(1, next_hops={short(4): short(2)})
    assert hop(send(sender, ipv6(59, b""))[0]) == (short(1), short(2), BARE)


@pytest.mark.parametrize(
    ("hops", "sent", "relayed"), [(14, "be", "bd"), (15, "bf0f", "be"), (200, "bfc8", "bfc7")]
)
def test_forwarding_counts_down_shallow_and_deep_hops(hops, sent, relayed):
    packet = ipv6(59, b"", destination="fe80::ff:fe00:4")
    (first,) = send(device(1, next_hops={short(4): short(2)}, mesh_hops=hops), packet, short(4))
    assert hop(first) == (short(1), short(2), f"{sent}00010004{BARE}")
    reception = device(2, next_hops={short(4): short(3)}).receive(first, 0)
    assert reception.delivery is None
    assert hop(reception.relay) == (short(2), short(3), f"{relayed}00010004{BARE}")
    last = device(3, next_hops={}).receive(reception.relay, 0).relay
    assert device(4).receive(last, 0).delivery == (packet, short(1), short(4))


def test_fragments_leave_room_for_a_hop_between_extended_addresses():
    packet = udp(bytes(1232), destination="fe80::ff:fe00:4")
    frames = send(device(1, next_hops={short(4): extended(2)}), packet, short(4))
    for forwarder in (
        device(2, is_short=False, next_hops={short(4): extended(3)}),
        device(3, is_short=False, next_hops={}),
    ):
        frames = [forwarder.receive(octets, 0).relay for octets in frames]
    assert receive(device(4), frames) == [packet]


@pytest.mark.parametrize(
    ("payload", "next_hops", "reason"),
    [
        ("b1 0001 0004" + BARE, {}, "mesh_hops_exhausted"),
        ("b0 0001 0004" + BARE, {}, "mesh_hops_exhausted"),
        ("b5 0001 0004" + BARE, None, "mesh_not_forwarder"),
        ("b5 0002 0004" + BARE, {}, "mesh_loop"),
        ("b5 0001 0004" + "00" * 111, {short(4): extended(3)}, "mesh_too_long"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_forwarded_is_counted(payload, next_hops, reason):
    node = device(2, next_hops=next_hops)
    assert node.receive(frame(payload), 0).relay is None
    assert node.drops == {reason: 1}


def test_a_flood_is_delivered_and_relayed_once():
    packet = ipv6(59, b"", destination="ff02::1")
    sender, node, other = (device(number, next_hops={}) for number in (1, 2, 3))
    (original,) = send(sender, packet, short(0x8001))
    source, destination, payload = hop(original)
    assert (source, destination, payload[:12]) == (short(1), EVERYONE, "be0001800150")
    reception = node.receive(original, 0)
    assert reception.delivery == (packet, short(1), short(0x8001))
    assert hop(reception.relay) == (short(2), EVERYONE, "bd" + payload[2:])

    echo = other.receive(original, 0).relay
    for listener in node, sender:
        again = listener.receive(echo, 1)
        assert (again.delivery, again.relay, listener.drops) == (None, None, {"mesh_duplicate": 1})
    assert node.receive(echo, 31).delivery


def test_the_same_packet_floods_again_when_sequence_numbers_wrap():
    sender, packet = device(1, next_hops={}), udp(destination="ff02::1")
    frames = [send(sender, packet, short(0x8001))[0] for _ in range(600)]
    assert len(receive(device(2), frames)) == 600


def test_fragments_that_share_a_sequence_number_are_not_duplicates():
    start = "b5 0001 ffff 5007"
    pieces = [start + "c0300001 7a3b3b01", start + "e030000105" + "00" * 8]
    frames = [frame(piece, destination=EVERYONE) for piece in pieces]
    assert receive(device(2), frames) == [ipv6(59, bytes(8), destination="ff02::1")]


@pytest.mark.parametrize("start", ["b1 0001 ffff 5007", "b5 0001 ffff"])
def test_a_spent_or_unnumbered_flood_is_delivered_but_not_relayed(start):
    reception = device(2, next_hops={}).receive(frame(start + BARE, destination=EVERYONE), 0)
    assert reception.delivery
    assert reception.relay is None
