"""What a link needs to know of an NPDU, read from its headers (Clauses 6.2 and 20.1)."""

from collections.abc import Hashable
from contextlib import suppress
from typing import NamedTuple

from bacpypes3.apdu import (
    APDU,
    AbortPDU,
    ConfirmedRequestPDU,
    SegmentAckPDU,
    UnconfirmedRequestPDU,
    UnconfirmedServiceChoice,
)
from bacpypes3.errors import DecodingError
from bacpypes3.npdu import NPDU
from bacpypes3.pdu import PDU

_ANSWERS = frozenset({UnconfirmedServiceChoice.iAm, UnconfirmedServiceChoice.iHave})
_QUESTIONS = frozenset({UnconfirmedServiceChoice.whoIs, UnconfirmedServiceChoice.whoHas})


class Exchange(NamedTuple):
    """What all messages of one confirmed request have in common, as one station sees them."""

    station: int
    beyond: str
    """The other party, if the station is only its router."""
    invoke_id: int
    station_is_client: bool


class Message:
    def __init__(self, data: bytes) -> None:
        """Raises `DecodingError` if the network layer's header is unreadable."""
        self.data = data
        self.npdu = NPDU.decode(PDU(data))
        self.apdu: APDU | None = None
        """None also if it is unreadable, which is no business of a router."""
        if not self.is_for_network_layer:
            with suppress(DecodingError):
                self.apdu = APDU.decode(PDU(self.npdu.pduData))

    @property
    def is_for_network_layer(self) -> bool:
        return self.npdu.npduNetMessage is not None

    @property
    def is_global(self) -> bool:
        return self.npdu.npduDADR is not None and bool(self.npdu.npduDADR.is_globalbroadcast)

    @property
    def is_request(self) -> bool:
        return isinstance(self.apdu, ConfirmedRequestPDU)

    @property
    def may_be_answered_soon(self) -> bool:
        """A whole request for this station. The bus does not wait for another network."""
        more = getattr(self.apdu, "apduMor", False)
        return self.is_request and not more and self.npdu.npduDADR is None

    @property
    def is_question(self) -> bool:
        """Who-Is or Who-Has."""
        return self._unconfirmed_service in _QUESTIONS

    @property
    def is_answer(self) -> bool:
        """I-Am or I-Have."""
        return self._unconfirmed_service in _ANSWERS

    @property
    def is_discovery(self) -> bool:
        """Whether saying it once is as good as saying it twice, in any order."""
        return self.is_for_network_layer or self.is_question or self.is_answer

    @property
    def content(self) -> Hashable:
        """All but the hop count, which changes as a message goes round a loop."""
        npdu = self.npdu
        return *self._ends, npdu.npduNetMessage, bytes(npdu.pduData)

    def twin_key(self) -> Hashable | None:
        """What this has in common with its retransmission, or with what makes it obsolete."""
        apdu = self.apdu
        if self.is_discovery:
            return self.content
        if apdu is None or isinstance(apdu, UnconfirmedRequestPDU):
            return None
        if isinstance(apdu, SegmentAckPDU):
            part = -1
        else:
            part = apdu.apduSeq if getattr(apdu, "apduSeg", False) else 0
        return *self._ends, apdu.apduInvokeID, _is_from_client(apdu), part

    def exchange(self, station: int, *, incoming: bool) -> Exchange | None:
        if self.apdu is None or isinstance(self.apdu, UnconfirmedRequestPDU):
            return None
        beyond = self._ends[0 if incoming else 1]
        from_client = _is_from_client(self.apdu)
        return Exchange(station, beyond, self.apdu.apduInvokeID, from_client == incoming)

    @property
    def _ends(self) -> tuple[str, str]:
        # As text, since an Address raises when it is compared with None.
        return str(self.npdu.npduSADR), str(self.npdu.npduDADR)

    @property
    def _unconfirmed_service(self) -> int | None:
        return self.apdu.apduService if isinstance(self.apdu, UnconfirmedRequestPDU) else None


def _is_from_client(apdu: APDU) -> bool:
    if isinstance(apdu, SegmentAckPDU | AbortPDU):
        return not apdu.apduSrv
    return isinstance(apdu, ConfirmedRequestPDU)
