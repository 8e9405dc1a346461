"""What an attached program may ask of a node. Anything else ends its connection.

`endpoint` numbers a socket or frame endpoint, `number` a message, and `call` a request that has an
answer. The program chooses all three. Addresses are in hex, data in base64, and times are those of
`time.monotonic`. Only the first line in each direction has a `version`.

The node's messages have the key `event`:

    state      what the node is now; at each change, and twice a second
    answer     to the request with this `call`: its result, or an `error`
    done       a message's outcome
    datagram, failed, frame   input for an endpoint
    link       a `LinkEvent`
    ended      why the node closes the connection
"""

from base64 import b64decode
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, TypeAdapter, ValidationError

from aiolobac.link.sending import MAX_FLOW_STEPS
from aiolobac.node.control.protocol import BadMessage


def _address(value: object) -> bytes:
    if len(packed := bytes.fromhex(str(value))) != 16:
        raise ValueError("an address has 16 octets")
    return packed


_Address = Annotated[bytes, PlainValidator(_address)]
_Data = Annotated[bytes, PlainValidator(lambda value: b64decode(str(value), validate=True))]
_Number = Annotated[int, Field(ge=-(1 << 63), le=1 << 63)]
_Port = Annotated[int, Field(ge=0, le=0xFFFF)]
_Seconds = Annotated[float, Field(ge=0)]


class _Request(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class Call(_Request):
    call: _Number


class Bind(Call):
    request: Literal["bind"]
    endpoint: _Number
    host: _Address
    port: _Port
    remote: tuple[_Address, _Port] | None


class OpenFrames(Call):
    request: Literal["frames"]
    endpoint: _Number
    types: list[_Number] = Field(max_length=256)
    client_only: bool


class Route(Call):
    request: Literal["route"]
    source: _Address | None
    destination: _Address


class Look(Call):
    request: Literal["statistics", "tables"]


class Ping(Call):
    request: Literal["ping"]
    destination: _Address
    size: _Port
    timeout: _Seconds | None
    first_only: bool


class CancelPing(_Request):
    request: Literal["cancel"]
    call: _Number


class Send(_Request):
    endpoint: _Number
    number: _Number
    flow: list[_Number | tuple[_Number]] = Field(max_length=MAX_FLOW_STEPS + 2)
    """A step in a list of its own is a priority."""
    sent_at: float
    expires: float | None
    offline_timeout: _Seconds | None
    replaces: _Number | None
    sheddable: bool
    data: _Data


class SendDatagram(Send):
    request: Literal["datagram"]
    source: _Address | None
    host: _Address
    port: int = Field(ge=1, le=0xFFFF)


class SendFrame(Send):
    request: Literal["frame"]
    frame_type: _Number
    destination: _Number
    reply_to: _Number | None


class Withdraw(_Request):
    request: Literal["withdraw"]
    number: _Number


class SetMember(_Request):
    request: Literal["member"]
    endpoint: _Number
    group: _Address
    member: bool


class Postpone(_Request):
    request: Literal["postpone"]
    endpoint: _Number
    request_id: _Number


class Close(_Request):
    request: Literal["close"]
    endpoint: _Number


Request = (
    Bind
    | OpenFrames
    | Route
    | Look
    | Ping
    | CancelPing
    | SendDatagram
    | SendFrame
    | Withdraw
    | SetMember
    | Postpone
    | Close
)
_ADAPTER: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="request")])


def decode_request(line: bytes) -> Request:
    try:
        request: Request = _ADAPTER.validator.validate_json(line)
        return request
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "request"
        raise BadMessage(f"{where}: {first['msg']}"[:200]) from None
