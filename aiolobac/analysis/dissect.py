"""Takes a frame apart as far as it will go. Pure."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv6Network
from typing import TypeAlias

from aiolobac.analysis.contents.decoded import BacnetMessage, CoapMessage
from aiolobac.analysis.contents.readers import BACNET_TYPES, Readers
from aiolobac.analysis.describe import describe_addresses, describe_data, describe_packet
from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader
from aiolobac.capture.framing import illegal_header, oversize_data
from aiolobac.capture.reader import AnyFrame, RadioFrame
from aiolobac.capture.recorder import ipv6_packet
from aiolobac.capture.records import SNAPPED
from aiolobac.ieee802154.decoder import Decoder
from aiolobac.ieee802154.frames import Frame as RadioMacFrame
from aiolobac.ipv6.wire.extension import HeaderChain
from aiolobac.ipv6.wire.icmp import IcmpMessage, IcmpType
from aiolobac.ipv6.wire.nd import ND_HOP_LIMIT, parse_nd
from aiolobac.ipv6.wire.options import ContextInformation
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage
from aiolobac.lowpan.context import Context, ContextTable
from aiolobac.lowpan.dispatch import HeaderStack
from aiolobac.mstp.frames import (
    COBS_TYPES,
    MAX_PLAIN_DATA,
    PROPRIETARY_TYPES,
    Frame,
    FrameType,
    Header,
)
from aiolobac.mstp.receiver import InvalidFrame

UnwrapZep: TypeAlias = Callable[[bytes], tuple[int, bytes] | None]
"""The ZEP transport's decoder, which the library may not import: a channel and a frame."""

_COAP_PORT = 5683
_ABANDONED = ("lowpan_reassembly_timeout", "lowpan_reassembly_evicted", "lowpan_fragment_overlap")
_FRAME_NAMES: Mapping[int, str] = {
    FrameType.TOKEN: "Token",
    FrameType.POLL_FOR_MASTER: "Poll For Master",
    FrameType.REPLY_TO_POLL_FOR_MASTER: "Reply To Poll For Master",
    FrameType.TEST_REQUEST: "Test Request",
    FrameType.TEST_RESPONSE: "Test Response",
    FrameType.BACNET_DATA_EXPECTING_REPLY: "BACnet Data Expecting Reply",
    FrameType.BACNET_DATA_NOT_EXPECTING_REPLY: "BACnet Data Not Expecting Reply",
    FrameType.REPLY_POSTPONED: "Reply Postponed",
    FrameType.BACNET_EXTENDED_DATA_EXPECTING_REPLY: "BACnet Extended Data Expecting Reply",
    FrameType.BACNET_EXTENDED_DATA_NOT_EXPECTING_REPLY: "BACnet Extended Data Not Expecting Reply",
    FrameType.IPV6: "IPv6",
}
_EXPLANATIONS = {
    "mstp_bad_header_crc": "bad header CRC",
    "mstp_bad_data_crc": "bad data CRC",
    "mstp_bad_cobs": "bad COBS encoding",
    "mstp_bad_length": "illegal length for its type",
    "mstp_bad_source": "source address 255",
    "mstp_frame_timeout": "cut off",
    "mstp_frame_too_long": "too long",
    "mstp_no_preamble": "no preamble",
    "iphc_unknown_context": "unknown context; give it with --context ID=PREFIX",
    SNAPPED: "cut by the capture's snap length",
    "wpan_bad_fcs": "bad FCS",
    "udp_checksum": "bad UDP checksum",
    "icmp_checksum": "bad ICMPv6 checksum",
}


@dataclass(slots=True)
class Dissection:
    link: str
    octets: bytes
    valid: bool
    """Whether the frame passed the checks of its link. What it carries may still be bad."""
    frame_type: int | None = None
    source: int | str | None = None
    destination: int | str | None = None
    data: bytes = b""
    packet: bytes | None = None
    bacnet: BacnetMessage | None = None
    coap: CoapMessage | None = None
    error: str | None = None
    """The reason for which a node would count this as dropped."""
    summary: str = ""
    """Printable, and ASCII but for the letters of a BACnet character string."""

    def fail(self, reason: str, what: str) -> None:
        self.error = reason
        self.summary = f"{what}: {_EXPLANATIONS.get(reason) or reason.replace('_', ' ')}"


class Dissector:
    """Remembers what later frames depend on: the contexts that routers have advertised."""

    def __init__(
        self,
        contexts: Mapping[int, IPv6Network],
        unwrap_zep: UnwrapZep,
        *,
        draft: bool = False,
        readers: Readers | None = None,
    ) -> None:
        self._readers = readers or Readers()
        self.contexts = ContextTable(contexts)
        self._unwrap_zep = unwrap_zep
        self._draft = draft
        self._decoder = Decoder(self.contexts)

    def finish(self) -> int:
        """Give up the IEEE 802.15.4 reassemblies in hand, and count all that never ended."""
        self._decoder.finish()
        return sum(self._decoder.drops[reason] for reason in _ABANDONED)

    def dissect(self, time: float | None, frame: AnyFrame) -> Dissection:
        if isinstance(frame, Frame):
            result = self._valid(frame)
        elif isinstance(frame, InvalidFrame):
            result = self._invalid(frame)
        else:
            result = self._radio(time, frame)
        if result.packet:
            self._read_packet(result, result.packet)
        return result

    def _valid(self, frame: Frame) -> Dissection:
        result = Dissection(
            "mstp", frame.octets, True, frame.frame_type, frame.source, frame.destination
        )
        result.data, result.summary = frame.data, self._name(frame.frame_type)
        if frame.frame_type in BACNET_TYPES and frame.data:
            result.bacnet = self._readers.bacnet(frame.data)
        if result.bacnet:
            result.summary = f"BACnet {result.bacnet.summary}"
        elif frame.data:
            try:
                result.packet = ipv6_packet(frame, self.contexts, self._draft)
            except Dropped as error:
                result.fail(error.reason, f"IPv6, {len(frame.data)} octets")
            else:
                result.summary += "" if result.packet else f", {describe_data(frame.data)}"
        return result

    def _invalid(self, frame: InvalidFrame) -> Dissection:
        result = Dissection("mstp", frame.octets, False)
        if header := illegal_header(frame):
            return self._oversize(result, frame, header)
        what = describe_data(frame.octets)
        if frame.header:
            result.frame_type, result.destination, result.source, _ = frame.header
            what = f"{self._name(frame.header.frame_type)}, {len(frame.octets)} octets"
        result.fail(frame.reason, what if frame.reason == SNAPPED else f"Bad frame ({what})")
        return result

    def _oversize(self, result: Dissection, frame: InvalidFrame, header: Header) -> Dissection:
        result.frame_type, result.destination, result.source, length = header
        result.fail(frame.reason, f"Bad frame ({self._name(header.frame_type)}, {length} octets)")
        if header.frame_type not in COBS_TYPES:
            result.summary += f", whose limit is {MAX_PLAIN_DATA}"
        if data := oversize_data(frame, header):
            result.data = data
            result.summary += "; both CRCs are good"
            if header.frame_type in BACNET_TYPES:
                result.bacnet = self._readers.bacnet(data)
            if result.bacnet:
                result.summary += f". {result.bacnet.summary}"
        return result

    def _radio(self, time: float | None, frame: RadioFrame) -> Dissection:
        result = Dissection("ieee802154", frame.octets, False)
        if frame.wrapping == "snapped":
            result.fail(SNAPPED, describe_data(frame.octets))
            return result
        if frame.wrapping == "zep":
            try:
                message = self._unwrap_zep(frame.octets)
            except Dropped as error:
                result.fail(error.reason, "Bad frame in ZEP")
                return result
            if message is None:
                result.valid, result.summary = True, "ZEP message without a frame"
                return result
            _, result.octets = message
        decoded = self._decoder.decode(result.octets, time or 0, has_fcs=frame.wrapping != "no-fcs")
        if decoded.frame:
            result.valid, result.frame_type = True, int(decoded.frame.frame_type)
            result.source = _radio_address(decoded.frame.source)
            result.destination = _radio_address(decoded.frame.destination)
            result.data, result.packet = decoded.frame.payload, decoded.packet
            result.summary = _describe_radio(decoded.frame, decoded.stack)
        if decoded.drop:
            result.fail(decoded.drop, result.summary or "Bad frame")
        return result

    def _name(self, frame_type: int) -> str:
        if self._draft and frame_type == FrameType.DRAFT_IPV6:
            return "Draft IPv6"
        kind = "Proprietary" if frame_type in PROPRIETARY_TYPES else "Reserved"
        return _FRAME_NAMES.get(frame_type) or f"{kind} type {frame_type}"

    def _read_packet(self, result: Dissection, octets: bytes) -> None:
        def describe_udp(udp: UdpMessage) -> str | None:
            if _COAP_PORT in (udp.source_port, udp.destination_port):
                result.coap = self._readers.coap(udp.data)
            return result.coap.summary if result.coap else None

        is_mstp = result.link == "mstp"
        what = "IPv6" if is_mstp else f"{result.summary}  IPv6"
        try:
            packet = Packet.parse(octets)
            result.summary = f"{what} {describe_packet(packet, describe_udp, is_mstp)}"
            self._learn_contexts(packet)
        except Dropped as error:
            with suppress(Dropped):
                what += f" {describe_addresses(Packet.parse(octets, quoted=True))}"
            result.fail(error.reason, what)

    def _learn_contexts(self, packet: Packet) -> None:
        chain = HeaderChain.parse(packet)
        if chain.fragment or chain.protocol != NextHeader.ICMPV6:
            return
        if packet.hop_limit != ND_HOP_LIMIT or chain.payload[0] != IcmpType.ROUTER_ADVERTISEMENT:
            return
        advertisement = parse_nd(IcmpMessage.parse_start(chain.payload))  # verified already
        for option in advertisement.find_all(ContextInformation):
            # A withdrawn context stays, since it still explains a station that lags behind.
            self.contexts.set(option.identifier, Context(option.prefix, option.compress))


def _radio_address(address: bytes) -> str:
    return f"0x{address.hex()}" if len(address) == 2 else address.hex(":")


def _describe_radio(frame: RadioMacFrame, stack: HeaderStack | None) -> str:
    parts = [f"{frame.frame_type.name.capitalize()} {frame.sequence}"]
    if stack and stack.mesh:
        origin, final = stack.mesh.originator, stack.mesh.final_destination
        parts.append(f"mesh {_radio_address(origin)} > {_radio_address(final)}")
    if stack and (piece := stack.fragment):
        parts.append(f"fragment {piece.tag:#x} at {piece.offset} of {piece.datagram_size}")
    return ", ".join(parts)
