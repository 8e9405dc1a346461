"""Devices, and messages spelled out from the standard so that they owe nothing to bacpypes3."""

import asyncio

from bacpypes3.app import Application
from bacpypes3.local.analog import AnalogValueObject
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import LocalStation

from tests.bacnet.fake_lan import FakeLan
from tests.support.stations import now, until

QUIET = {"router_discovery": False}
SERVER = LocalStation(2)
LONG = "".join(f"{number:05}" for number in range(600))
REQUEST, REPLY, POSTPONED = 5, 6, 7
ROUTED_FROM = bytes.fromhex("0007 06 c0a80102bac0")  # network 7, a BACnet/IP address
VALVE = "analog-value,1", "present-value"
ROUTER = {"device": 9000, "ip": "192.0.2.1/24", "ip_network": 1}
EVERYONE = "192.0.2.255", 47808
ALICE, BOB = ("192.0.2.2", 47808), ("192.0.2.3", 47808)
UNICAST, BROADCAST, DISTRIBUTE, REGISTER = 0x0A, 0x0B, 0x09, 0x05
WHO_IS = "0120 ffff00 ff 1008"


class Device(Application):
    delays = ()
    """For each read in turn, the seconds that it takes."""

    async def do_ReadPropertyRequest(self, apdu):  # noqa: N802
        if self.delays:
            await asyncio.sleep(self.delays.pop(0))
        await super().do_ReadPropertyRequest(apdu)

    @property
    def valve(self):
        return self.get_object_name("valve").presentValue


class Valve(AnalogValueObject):
    async def write_property(self, name, value, *_):
        setattr(self, name.attr, value)  # bacpypes3 tells subscribers only of this kind of change


def device(number, **properties):
    identity = {"objectIdentifier": ("device", number), "objectName": f"unit {number}"}
    valve = Valve(
        objectIdentifier=("analog-value", 1),
        objectName="valve",
        presentValue=0.0,
        statusFlags=[0, 0, 0, 0],
        covIncrement=1.0,
        units="percent",
    )
    unit = DeviceObject(**identity | {"description": LONG} | properties)
    return Device.from_object_list([unit, valve])


def read_property(invoke_id, property_id, *, max_apdu_code=3, source=b""):
    """A request for device 2 (Clauses 6.2 and 20.1.2)."""
    npci = b"\x01\x0c" + source if source else b"\x01\x04"
    apci = bytes([0x02, 0x70 | max_apdu_code, invoke_id, 12])
    return npci + apci + bytes.fromhex("0c 02000002 19") + bytes([property_id])


def types(frames):
    return [frame.frame_type for _, frame in frames]


def requests(frames, source=1):
    return [f for _, f in frames if (f.frame_type, f.source) == (REQUEST, source)]


class Wire:
    """Tools on the LAN of the router at 192.0.2.1, and what they hear."""

    def __init__(self):
        self.sent = []
        self.lan = FakeLan(lambda data, _, to: self.sent.append((now(), data, to)))

    def put(self, sender, data, to=("192.0.2.1", 47808)):
        self.lan.send(data, sender, to)

    def say(self, sender, npdu, function=UNICAST, to=None):
        npdu = bytes.fromhex(npdu) if isinstance(npdu, str) else npdu
        to = to or (EVERYONE if function == BROADCAST else ("192.0.2.1", 47808))
        self.put(sender, bytes([0x81, function]) + (4 + len(npdu)).to_bytes(2) + npdu, to)

    def heard(self, address):
        return [data[4:].hex() for _, data, to in self.sent if to == address]

    async def ask(self, sender, npdu, function=UNICAST):
        """The next message for that sender."""
        known = len(self.heard(sender))
        self.say(sender, npdu, function)
        await until(lambda: len(self.heard(sender)) > known)
        return self.heard(sender)[known]


def read(mac, invoke_id=1, *, net=2001, priority=0, hops=255, number=None):
    """Of a device's name."""
    unit = (8 << 22 | (number or mac)).to_bytes(4).hex()
    return (
        f"01{0x24 | priority:02x}{net:04x}01{mac:02x}{hops:02x} 0205{invoke_id:02x}0c 0c{unit}194d"
    )


def write(mac, invoke_id=1):
    """Open the valve."""
    return f"0124 07d1 01{mac:02x} ff 0205{invoke_id:02x}0f 0c00800001 1955 3e4442c800003f"


def name_in(npdu):
    return bytes.fromhex(npdu).rpartition(b"\0")[2].removesuffix(b"?").decode()


def drops(node):
    return dict(node.statistics().drops)
