"""Devices, and messages spelled out from the standard so that they owe nothing to bacpypes3."""

import asyncio

from bacpypes3.app import Application
from bacpypes3.local.analog import AnalogValueObject
from bacpypes3.local.device import DeviceObject
from bacpypes3.pdu import LocalStation

QUIET = {"router_discovery": False}
SERVER = LocalStation(2)
LONG = "".join(f"{number:05}" for number in range(600))
REQUEST, REPLY, POSTPONED = 5, 6, 7
ROUTED_FROM = bytes.fromhex("0007 06 c0a80102bac0")  # network 7, a BACnet/IP address
VALVE = "analog-value,1", "present-value"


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
