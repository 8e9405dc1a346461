"""Whatever its links bring, a BACnet router sends only well-formed messages, and stays bounded."""

from collections import Counter
from contextlib import suppress

from aiolobac.bacnet import bvll, network
from aiolobac.bacnet.bvll6 import VirtualLink6
from aiolobac.bacnet.network import NetworkLayer
from aiolobac.bacnet.network_types import Arrival, Deliver, Incoming, Port, Search, Send
from aiolobac.base.drops import Dropped
from aiolobac.mstp.npdu import decode_npdu
from tests.bacnet import dialogues
from tests.bacnet.dialogues import bvlc, parse

US, PEER, TOOL = (bytes.fromhex(each) for each in (dialogues.US, dialogues.PEER, dialogues.LOCAL))
TRUNK, LAN, FOREIGN, IPV6 = range(4)
BROADCAST, FROM_PEER = 4, 8


def check(data: bytes) -> None:
    """Records of a length, an octet that picks the link, sender and pause, and a message."""
    drops, now, searches = Counter(), 0.0, []
    layer = NetworkLayer({}, drops)
    lan, trunk = layer.ports[:] = Port(1, US, bvll.MAX_NPDU, 1), Port(2001, b"\1", 60, 2)
    links = {
        LAN: bvll.Bbmd(US, drops, [PEER], now),
        FOREIGN: bvll.ForeignDevice(US, drops, PEER, now),
    }
    ipv6 = VirtualLink6(b"\0\0\1")
    while len(data) >= 2:
        control, message, data = data[1], data[2 : 2 + data[0]], data[2 + data[0] :]
        now += (control >> 4) ** 2 / 4
        kind, is_broadcast = control & 3, bool(control & BROADCAST)
        actions = layer.end_search(searches.pop(), now) if searches and control >> 4 else []
        with suppress(Dropped):
            port, delivery = trunk, bvll.ReceivedNpdu(message, b"\2", is_broadcast)
            if kind == IPV6:
                delivery = ipv6.receive(message, ("fe80::2", 47808), is_broadcast)
                delivery = delivery and delivery._replace(station=b"\3")
            elif kind != TRUNK:
                sender = PEER if control & FROM_PEER else TOOL
                links[kind].handle_timer(now)
                assert links[kind].deadline > now
                port, delivery = lan, links[kind].receive(message, sender, is_broadcast, now)
            if delivery is not None:
                npdu = decode_npdu(delivery.npdu)
                assert decode_npdu(npdu.encode()) == npdu
                assert npdu.apdu_header is None or npdu.apdu_header.invoke_id in npdu.data
                incoming = Incoming(
                    port, delivery.station, npdu, delivery.is_broadcast, Arrival(now, 0)
                )
                actions += layer.receive(incoming, now)
        for action in actions:
            searches += [action.network] if isinstance(action, Search) else []
            check_action(action)
        assert len(layer.routes) <= network.MAX_ROUTES
        assert not {0, 1, 2001, 0xFFFF} & set(layer.routes)
    for link in links.values():
        for datagram, destination in link.outgoing:
            assert (int.from_bytes(datagram[2:4]), destination != US) == (len(datagram), True)


def check_action(action):
    if isinstance(action, Deliver):
        npdu = action.incoming.npdu
        assert npdu.may_be_broadcast or not npdu.is_broadcast(action.incoming.in_link_broadcast)
    elif isinstance(action, Send):
        octets = action.npdu.encode()
        assert decode_npdu(octets).data == action.npdu.data
        assert len(action.station) in (0, len(action.port.address))
        assert action.station or action.npdu.may_be_broadcast
        assert len(octets) <= action.port.max_npdu or action.forwards is None
        if action.forwards is not None:
            assert action.port is not action.forwards.port
            if action.npdu.destination is not None:
                assert 0 < action.npdu.hop_count < action.forwards.npdu.hop_count


def seeds() -> list[bytes]:
    def record(control, place, message):
        control |= BROADCAST * ("*" in place) | FROM_PEER * (place == "peer")
        return bytes([len(message), control]) + message

    records = []
    for place, npdu in (parse(step.message) for step in dialogues.ROUTER):
        on_lan = place.startswith("lan")
        message = bvlc(bytes([0x0A + ("*" in place)]) + npdu) if on_lan else npdu
        records.append(record(LAN if on_lan else TRUNK, place, message))
    for place, octets in (parse(step.message) for step in dialogues.BBMD):
        records += [record(kind, place, bvlc(octets)) for kind in (LAN, FOREIGN)]
    for text in "8201000e 000002 000001 01001008", "8203000a 000002 000001", "82060007 000002":
        records.append(record(IPV6, "", bytes.fromhex(text)))
    return [*records, b"".join(records)]
