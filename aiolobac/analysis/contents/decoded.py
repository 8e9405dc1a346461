"""A BACnet or CoAP message in plain values, which need no extra."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

Value: TypeAlias = bool | int | float | str | list["Value"] | None

UNCONFIGURED = 4194303
"""The number of a device that has been given none. In a request it means "whoever you are"."""


class Item(NamedTuple):
    """An object that a service names, and perhaps one property of it."""

    object: str
    """As `analog-input,1`."""
    property: str | None = None
    array_index: int | None = None
    value: Value = None
    """Also None if it is not made of primitive values."""
    priority: int | None = None
    error_class: str | None = None
    error_code: str | None = None


class Parameters(NamedTuple):
    """What follows a BACnet message's headers."""

    text: str = ""
    items: tuple[Item, ...] = ()
    details: Mapping[str, Value] = {}
    """The other parameters, such as `device`, `vendor` and `error_code`."""
    malformed: bool = False


@dataclass(slots=True)
class BacnetMessage:
    pdu: str
    """The APDU's type as in Clause 21, such as `complex-ack`, or else `network`."""
    service: str | None = None
    """As the standard names the service or network message. A Reject or an Abort has none."""
    invoke_id: int | None = None
    segment: int | None = None
    from_server: bool = False
    source: str | None = None
    """`NETWORK:ADDRESS` of the device for which a router sent it."""
    destination: str | None = None
    """Likewise, for a message that a router is to pass on. `*` stands for all."""
    parameters: Parameters = field(default_factory=Parameters)
    summary: str = ""

    def as_data(self) -> dict[str, Any]:
        """For JSON. The first item's keys also stand at the top, since most have only one."""
        items = [item._asdict() for item in self.parameters.items]
        return {
            "pdu": self.pdu,
            "service": self.service,
            "invoke_id": self.invoke_id,
            "segment": self.segment,
            "source": self.source,
            "destination": self.destination,
            **(items[0] if items else dict.fromkeys(Item._fields)),
            "device": None,
            **self.parameters.details,
            "items": items,
            "malformed": self.parameters.malformed,
        }


class CoapMessage(NamedTuple):
    type: str
    code: str
    path: str | None
    message_id: int
    token: bytes
    payload: bytes
    summary: str

    def as_data(self) -> dict[str, Any]:
        data = self._asdict() | {"token": self.token.hex(), "payload": self.payload.hex()}
        del data["summary"]
        return data
