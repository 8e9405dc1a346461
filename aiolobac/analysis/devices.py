"""The BACnet devices that have been overheard saying who they are."""

from collections import defaultdict
from dataclasses import dataclass, field

from aiolobac.analysis.contents.decoded import UNCONFIGURED, BacnetMessage, Item

MAX_ROUTED = 4096
"""Devices behind routers that are remembered. Each station's own always is."""
_MAX_NUMBERS = 8
_LONGEST_TEXT = 128
_TEXTS = {"object-name": "name", "vendor-name": "vendor_name", "model-name": "model"}
_SIGNED = ("I-Have", "ConfirmedCOVNotification", "UnconfirmedCOVNotification")
"""Services that name the device that sends them."""


@dataclass(slots=True)
class HeardDevice:
    mac: int
    """Its own, or its router's."""
    address: str | None = None
    """`NETWORK:ADDRESS`, if it is behind a router."""
    number: int | None = None
    vendor: int | None = None
    vendor_name: str | None = None
    model: str | None = None
    name: str | None = None
    announced: list[int] = field(default_factory=list)
    """The numbers in its I-Ams, in the order in which they were first heard."""
    alternates: bool = False
    """Whether a number has come back after another."""

    @property
    def place(self) -> str:
        own = f"station {self.mac}"
        return f"address {self.address} behind {own}" if self.address else own


class DeviceDirectory:
    def __init__(self) -> None:
        self._devices: dict[tuple[int, str | None], HeardDevice] = {}
        self.routers: set[int] = set()
        self.overflow = 0
        """Messages from devices for which there was no room."""

    @property
    def devices(self) -> list[HeardDevice]:
        """By station, its own device first."""
        return sorted(self._devices.values(), key=lambda d: (d.mac, bool(d.address), d.number or 0))

    def at(self, mac: int) -> HeardDevice | None:
        """A station's own device."""
        return self._devices.get((mac, None))

    def clashes(self) -> dict[int, list[HeardDevice]]:
        """The numbers that more than one device has."""
        claims: dict[int, dict[int | str, HeardDevice]] = defaultdict(dict)
        for device in sorted(self.devices, key=lambda device: bool(device.address)):
            if device.number is None or device.number == UNCONFIGURED:
                continue
            claimants = claims[device.number]
            if device.address:
                # A router may speak for itself under its address on another network, and a
                # slave's proxy for a station of this one.
                station = device.address.partition(":")[2]
                if device.mac in claimants or (station.isdigit() and int(station) in claimants):
                    continue
            claimants.setdefault(device.address or device.mac, device)
        return {n: list(claims[n].values()) for n in sorted(claims) if len(claims[n]) > 1}

    def add(self, mac: int, message: BacnetMessage) -> None:
        if message.source or message.service == "I-Am-Router-To-Network":
            self.routers.add(mac)
        items, details = message.parameters.items, message.parameters.details
        number = details.get("device")
        if message.pdu == "complex-ack":
            for item in items:
                if item.object.startswith("device,") and item.value is not None:
                    self._note_property(mac, message.source, item)
        elif not isinstance(number, int) or message.from_server:
            return
        elif message.service == "I-Am" and (device := self._find(mac, message.source)):
            vendor = details.get("vendor")
            _announce(device, number, vendor if isinstance(vendor, int) else None)
        elif message.service in _SIGNED and (device := self._find(mac, message.source)):
            if not device.announced:
                device.number = number
            if items and items[0].object == f"device,{device.number}" and "name" in details:
                device.name = str(details["name"])[:_LONGEST_TEXT]

    def add_answers(self, mac: int, **answers: int | str | None) -> None:
        """Set fields of a station's own `HeardDevice` to what it said when it was asked."""
        device = self._devices.setdefault((mac, None), HeardDevice(mac))
        for name, value in answers.items():
            if value is not None:
                setattr(device, name, value[:_LONGEST_TEXT] if isinstance(value, str) else value)

    def _find(self, mac: int, address: str | None) -> HeardDevice | None:
        if (mac, address) not in self._devices:
            if address and len(self._devices) >= MAX_ROUTED:
                self.overflow += 1
                return None
            self._devices[mac, address] = HeardDevice(mac, address)
        return self._devices[mac, address]

    def _note_property(self, mac: int, address: str | None, item: Item) -> None:
        device = self._find(mac, address)
        if device is None:
            return
        number = int(item.object.removeprefix("device,"))
        if number != UNCONFIGURED:  # which, in an answer, may only echo the request's wildcard
            if device.announced and number != device.number:
                return
            device.number = number
        value = item.value
        if item.property in _TEXTS and isinstance(value, str):
            setattr(device, _TEXTS[item.property], value[:_LONGEST_TEXT])
        elif item.property == "vendor-identifier" and isinstance(value, int):
            device.vendor = value
        elif item.property == "object-identifier":
            kind, _, instance = str(value).partition(",")
            if kind == "device" and instance.isdecimal() and len(instance) < 8:
                device.number = int(instance)


def _announce(device: HeardDevice, number: int, vendor: int | None) -> None:
    if number in device.announced:
        device.alternates |= number != device.number
    elif len(device.announced) < _MAX_NUMBERS:
        device.announced.append(number)
    device.number, device.vendor = number, vendor
