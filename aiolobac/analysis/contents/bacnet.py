"""Reads the headers of an NPDU with bacpypes3: BACnet Clauses 6.2, 6.4 and 20.1."""

import re
from functools import lru_cache
from typing import Any

from bacpypes3.apdu import APCI, ConfirmedServiceChoice, UnconfirmedServiceChoice
from bacpypes3.npdu import NPCI, NPDU, npdu_types
from bacpypes3.pdu import PDU

from aiolobac.analysis.contents.bacnet_services import malformed, read_parameters, unread
from aiolobac.analysis.contents.decoded import BacnetMessage, Parameters, Value

# By the APDU's type: its name, the word for it in a line, and the reserved bits of its first
# octet. bacpypes3 overlooks those, and so would find a service in many a vendor's own payload.
_PDUS = (
    ("confirmed-request", "request", 0x01),
    ("unconfirmed-request", "", 0x0F),
    ("simple-ack", "ack", 0x0F),
    ("complex-ack", "ack", 0x03),
    ("segment-ack", "Segment ack", 0x0C),
    ("error", "error", 0x0F),
    ("reject", "Reject", 0x0F),
    ("abort", "Abort", 0x0E),
)
_RESERVED_CONTROL = 0x50
_SPELLINGS = {
    "iAm": "I-Am",
    "iHave": "I-Have",
    "whoHas": "Who-Has",
    "whoIs": "Who-Is",
    "whoIAm": "Who-Am-I",
    "youAre": "You-Are",
    "utcTimeSynchronization": "UTCTimeSynchronization",
    "vtOpen": "VT-Open",
    "vtClose": "VT-Close",
    "vtData": "VT-Data",
}
_NETWORK_MESSAGES = {
    number: re.sub("(?<=.)(?=[A-Z])", "-", name[0].upper() + name[1:])
    for name, number in vars(NPCI).items()
    if isinstance(number, int) and not name.startswith(("npdu", "_"))
}
_NETWORK_FIELDS = {
    "wirtnNetwork": "network",
    "iartnNetworkList": "networks",
    "icbrtnNetwork": "network",
    "rmtnDNET": "network",
    "rmtnRejectionReason": "reason",
    "rbtnNetworkList": "networks",
    "ratnNetworkList": "networks",
    "ectnDNET": "network",
    "dctnDNET": "network",
    "nniNet": "network",
}
_REJECTIONS = {  # Clause 6.4.4
    0: "other",
    1: "no-route",
    2: "router-busy",
    3: "unknown-message-type",
    4: "message-too-long",
    5: "security-error",
    6: "addressing-error",
}
_NETWORKS_SHOWN = 12


def read(npdu: bytes) -> BacnetMessage | None:
    """None if the headers are not BACnet's."""
    try:
        rest = PDU(npdu)
        header = NPCI.decode(rest)
        if header.npduControl & _RESERVED_CONTROL:
            return None
        if header.npduNetMessage is None:
            message = _application(rest)
        else:
            message = _network(header, bytes(rest.pduData))
        if message is not None:
            _add_route(message, header)
    except Exception:  # bacpypes3 has no one type for what it cannot decode
        return None
    return message


def _application(rest: Any) -> BacnetMessage | None:
    pdu, word, reserved = _PDUS[rest.pduData[0] >> 4]
    if rest.pduData[0] & reserved:
        return None
    header = APCI.decode(rest)
    message = BacnetMessage(pdu, invoke_id=getattr(header, "apduInvokeID", None))
    message.from_server = bool(getattr(header, "apduSrv", not pdu.endswith("request")))
    message.segment = getattr(header, "apduSeq", None)
    data = bytes(rest.pduData)
    if hasattr(header, "apduService"):
        message.service = _service(pdu != "unconfirmed-request", header.apduService)
        if message.segment:
            message.parameters = unread(data)
        else:
            whole = not getattr(header, "apduMor", False)
            message.parameters = read_parameters(pdu, message.service, data, whole)
    elif pdu != "segment-ack":
        reason = str(header.apduAbortRejectReason)
        message.parameters = Parameters(reason, details={"reason": reason})
    elif header.apduNak:
        word = "Negative segment ack"

    text = " ".join(filter(None, (message.service, word)))
    if message.invoke_id is not None:
        text += f", invoke {message.invoke_id}"
    if message.segment is not None:
        last = not getattr(header, "apduMor", True)
        text += f", segment {message.segment}{' (the last)' * last}"
    if message.parameters.text:
        text += f"{' ' if message.invoke_id is None else ': '}{message.parameters.text}"
    message.summary = text
    return message


@lru_cache(maxsize=512)
def _service(confirmed: bool, choice: int) -> str:
    name: str = (ConfirmedServiceChoice if confirmed else UnconfirmedServiceChoice)(choice).attr
    if name.isdigit():
        return f"{'Confirmed' if confirmed else 'Unconfirmed'} service {choice}"
    return _SPELLINGS.get(name) or name[0].upper() + name[1:]


def _network(header: Any, data: bytes) -> BacnetMessage:
    kind = header.npduNetMessage
    name = _NETWORK_MESSAGES.get(kind) or f"Network message {kind}"
    if hasattr(header, "npduVendorID"):
        name += f" of vendor {header.npduVendorID}"
    try:
        parameters = _network_parameters(kind, data)
    except Exception:
        parameters = malformed(data)
    summary = f"{name} {parameters.text}".rstrip()
    return BacnetMessage("network", name, parameters=parameters, summary=summary)


def _network_parameters(kind: int, data: bytes) -> Parameters:
    if kind not in npdu_types:
        return unread(data)
    fields = vars(npdu_types[kind].decode(NPDU(data)))
    details: dict[str, Value] = {
        name: fields[key] for key, name in _NETWORK_FIELDS.items() if fields.get(key) is not None
    }
    if table := fields.get("irtTable") or fields.get("irtaTable"):
        details["networks"] = [entry.rtDNET for entry in table]
    if isinstance(reason := details.get("reason"), int):
        details["reason"] = _REJECTIONS.get(reason, str(reason))
    words = []
    for name, value in details.items():
        if not isinstance(value, list):
            words.append(f"{name} {value}")
        elif value:
            shown = ", ".join(map(str, value[:_NETWORKS_SHOWN]))
            words.append(f"{name} {shown}{', ...' * (len(value) > _NETWORKS_SHOWN)}")
    return Parameters(", ".join(words), details=details)


def _add_route(message: BacnetMessage, header: Any) -> None:
    route = []
    if header.npduSADR is not None:
        message.source = str(header.npduSADR)
        route.append(f"from {message.source}")
    if header.npduDADR is not None:
        message.destination = str(header.npduDADR)
        route.append(
            "to all networks" if message.destination == "*:*" else f"to {message.destination}"
        )
    if route:
        message.summary += f"  ({' '.join(route)})"
