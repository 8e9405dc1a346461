"""Makes an application describe itself truly: its Device object, and a Network Port for each link.

bacpypes3's Device object claims revision 22, which demands the Network Port objects (12.56). Left
alone, it claims services that it lacks, and no object type at all.
"""

from functools import cache, partial
from typing import Any

from bacpypes3.apdu import (
    ConfirmedServiceChoice,
    UnconfirmedServiceChoice,
    confirmed_request_types,
    unconfirmed_request_types,
)
from bacpypes3.app import Application
from bacpypes3.basetypes import ObjectTypesSupported, PropertyIdentifier, ServicesSupported
from bacpypes3.constructeddata import ArrayOf
from bacpypes3.errors import PropertyError
from bacpypes3.local.device import DeviceObject
from bacpypes3.local.networkport import NetworkPortObject
from bacpypes3.local.object import Object

from aiolobac.bacnet.link import BacnetLink
from aiolobac.bacnet.network_types import Port

_NOT_IN_PROPERTY_LIST = "object-identifier", "object-name", "object-type", "property-list"
_NAMES = {"mstp": "MS/TP", "ipv4": "BACnet/IP", "ipv6": "BACnet/IPv6"}


def _property_list(unit: Object) -> Any:
    """bacpypes3 lists the four properties that every object has, against Clause 12.1.1.4.1."""
    listed = Object.propertyList.fget(unit)
    return ArrayOf(PropertyIdentifier)([p for p in listed if str(p) not in _NOT_IN_PROPERTY_LIST])


def _ignore_write(_unit: Object, _value: Any) -> None:
    """bacpypes3 sets every property when it makes an object."""


class LinkPortObject(NetworkPortObject):  # type: ignore[misc]
    """Shows one of our links as it is now. The link is set up by its program, not from here."""

    propertyList = property(_property_list, _ignore_write)  # noqa: N815

    def __init__(self, app: Application, link: BacnetLink, port: Port) -> None:
        self._link, self._port = link, port
        name = f"{_NAMES[link.kind]} port {port.port_id}"
        super().__init__(
            objectIdentifier=("network-port", port.port_id),
            objectName=name,
            networkType=link.kind,
            protocolLevel="physical",  # or bacpypes3 would open a link of its own for it
            outOfService=False,
            changesPending=False,
            macAddress=link.address,
            apduLength=link.max_apdu,
            **self._current(),
        )
        app.add_object(self)
        self.protocolLevel = "bacnet-application"

    def _current(self) -> dict[str, Any]:
        port = self._port
        quality = "learned" if port.is_learned else "configured" if port.network else "unknown"
        return {
            "reliability": "no-fault-detected",
            "networkNumber": port.network or 0,
            "networkNumberQuality": quality,
        } | self._link.properties()

    async def read_property(self, attr: int | str, index: int | None = None) -> Any:
        name = PropertyIdentifier(attr).attr if isinstance(attr, int) else attr
        if name == "statusFlags" or getattr(self, name, None) is not None:
            for each, value in self._current().items():
                if each in (name, "reliability"):
                    setattr(self, each, value)
        return await super().read_property(attr, index)

    async def write_property(self, *_: Any, **__: Any) -> None:
        raise PropertyError("writeAccessDenied")


def free_port_id(app: Application) -> int:
    """The highest, since a program that adds ports of its own later will count from 1."""
    taken = {number for kind, number in app.objectIdentifier if str(kind) == "network-port"}
    return next(number for number in range(255, 0, -1) if number not in taken)


def correct_claims(app: Application) -> None:
    """What the program's own classes say about these properties is left as it is."""
    if type(app).get_services_supported is Application.get_services_supported:
        app.get_services_supported = partial(_services_supported, app)
    device = app.device_object
    object.__setattr__(device, "__class__", _corrected_class(device.__class__))


@cache
def _corrected_class(kind: type) -> Any:
    """The two are properties of the class, so only a subclass can change them."""
    getters = {"protocolObjectTypesSupported": _object_types, "propertyList": _property_list}
    attributes: dict[str, Any] = {
        name: property(getter, _ignore_write)
        for name, getter in getters.items()
        if getattr(kind, name) is getattr(DeviceObject, name)
    }
    if not attributes:
        return kind
    return type(kind)(kind.__name__, (kind,), attributes | {"__module__": __name__})


def _services_supported(app: Application) -> ServicesSupported:
    """The services that the application executes (12.11.14)."""
    supported = ServicesSupported([])
    for choices, requests in (
        (ConfirmedServiceChoice, confirmed_request_types),
        (UnconfirmedServiceChoice, unconfirmed_request_types),
    ):
        for choice, request in requests.items():
            bit = getattr(ServicesSupported, choices(choice).attr, None)
            if bit is not None and getattr(app, f"do_{request.__name__}", None):
                supported[bit] = 1
    return supported


def _object_types(device: DeviceObject) -> ObjectTypesSupported:
    """The standard types of which the device has an object (12.11.15)."""
    supported = ObjectTypesSupported([])
    for kind, _ in device.objectList:
        if kind < len(supported):
            supported[int(kind)] = 1
    return supported
