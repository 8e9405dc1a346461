"""Input for this node: extension headers, reassembly, ICMPv6 and UDP."""

from dataclasses import replace

from aiolobac.base.drops import Dropped
from aiolobac.base.inet import NextHeader
from aiolobac.ipv6.addressing import UNSPECIFIED, is_multicast
from aiolobac.ipv6.discovery import Discovery
from aiolobac.ipv6.events import DatagramFailed, DatagramReceived, EchoFailed, EchoReceived
from aiolobac.ipv6.failures import Rejected, errno_of
from aiolobac.ipv6.fragments import Reassembler
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.output import Output
from aiolobac.ipv6.ports import PortTable
from aiolobac.ipv6.wire.extension import ExtensionHeader, HeaderChain, upper_layer
from aiolobac.ipv6.wire.icmp import (
    Echo,
    ErrorMessage,
    IcmpMessage,
    IcmpType,
    ParameterProblem,
    Unreachable,
    is_error,
)
from aiolobac.ipv6.wire.nd import ND_MESSAGES
from aiolobac.ipv6.wire.packet import Packet
from aiolobac.ipv6.wire.udp import UdpMessage

# The top two bits of an option's type say what to do if it is unknown (RFC 8200 section 4.2).
_SKIP, _DISCARD, _REPORT, _REPORT_IF_UNICAST = range(4)


class Delivery:
    def __init__(
        self, interface: Interface, output: Output, discovery: Discovery, ports: PortTable
    ) -> None:
        self._interface, self._output = interface, output
        self._discovery, self._ports = discovery, ports
        self._reassembler = Reassembler(interface, output.send_error)

    def deliver(self, packet: Packet, station: bytes | None) -> None:
        """Take in a packet addressed to us. `station` sent it, if it came whole over the link."""
        chain = _process_headers(packet)
        if chain.fragment:
            whole = self._reassembler.add(packet, chain, chain.fragment)
            if whole is not None:
                self._deliver_reassembled(whole)
        else:
            self._deliver_payload(packet, chain, station)

    def deliver_discovery(self, packet: Packet, station: bytes | None, reason: str) -> None:
        """Take in a packet if it is for neighbour discovery, or else drop it for `reason`."""
        match upper_layer(packet):
            case (NextHeader.ICMPV6, message) if message and message[0] in ND_MESSAGES:
                self.deliver(packet, station)
            case _:
                raise Dropped(reason)

    def report_failure(self, sent: Packet, errno: int) -> None:
        """Tell whoever sent a packet of ours that it did not arrive."""
        events = self._interface.events
        match upper_layer(sent):
            case (NextHeader.UDP, message):
                udp = UdpMessage.parse_start(message)
                remote = sent.destination, udp.destination_port
                if binding := self._ports.find(sent.source, udp.source_port, *remote):
                    events.append(DatagramFailed(binding, errno, *remote))
            case (NextHeader.ICMPV6, message):
                icmp = IcmpMessage.parse_start(message)
                if icmp.type == IcmpType.ECHO_REQUEST:
                    events.append(EchoFailed(Echo.parse(icmp), errno))

    def _deliver_reassembled(self, packet: Packet) -> None:
        # Caught here so that an error quotes the whole packet, not its last fragment.
        try:
            chain = _process_headers(packet)
            if chain.fragment:
                raise Dropped("fragment_nested")
            self._deliver_payload(packet, chain, None)
        except Rejected as rejected:
            self._output.send_error(rejected.error, packet)
            raise Dropped(rejected.reason) from None

    def _deliver_payload(self, packet: Packet, chain: HeaderChain, station: bytes | None) -> None:
        if chain.protocol == NextHeader.UDP:
            self._deliver_udp(packet, chain.payload)
        elif chain.protocol == NextHeader.ICMPV6:
            message = IcmpMessage.parse(chain.payload, packet.source, packet.destination)
            self._deliver_icmp(packet, message, station)
        elif chain.protocol != NextHeader.NONE:
            raise _unknown_header("ipv6_next_header", chain, len(chain.headers))

    def _deliver_udp(self, packet: Packet, message: bytes) -> None:
        udp = UdpMessage.parse(message, packet.source, packet.destination)
        if packet.source == UNSPECIFIED:
            raise Dropped("ipv6_source")
        remote = packet.source, udp.source_port
        binding = self._ports.find(packet.destination, udp.destination_port, *remote)
        if binding is None:
            raise Rejected("udp_no_socket", IcmpType.DESTINATION_UNREACHABLE, Unreachable.PORT)
        self._interface.counters.datagrams_received += 1
        self._interface.events.append(
            DatagramReceived(binding, udp.data, *remote, packet.destination, packet.hop_limit)
        )

    def _deliver_icmp(self, packet: Packet, message: IcmpMessage, station: bytes | None) -> None:
        if message.type in ND_MESSAGES:
            if station is None:
                raise Dropped("nd_not_from_link")  # in fragments (RFC 6980), or from an uplink
            self._discovery.receive(packet, message, station)
        elif message.type == IcmpType.ECHO_REQUEST:
            source, next_hop = self._output.route_reply(packet)
            reply = replace(Echo.parse(message), reply=True).to_icmp()
            self._output.send_icmp(reply, source, packet.source, next_hop)
        elif message.type == IcmpType.ECHO_REPLY:
            event = EchoReceived(Echo.parse(message), packet.source, packet.hop_limit)
            self._interface.events.append(event)
        elif is_error(message.type):
            self._deliver_error(ErrorMessage.parse(message))
        else:
            raise Dropped("icmp_unknown_type")

    def _deliver_error(self, error: ErrorMessage) -> None:
        sent = Packet.parse(error.quoted, quoted=True)
        if not self._interface.addresses.is_usable(sent.source):
            raise Dropped("icmp_error_not_ours")
        self._interface.counters.icmp_errors_received += 1
        if error.type == IcmpType.PACKET_TOO_BIG:
            self._output.lower_path_mtu(sent.destination, error.parameter)
        self.report_failure(sent, errno_of(error))


def _process_headers(packet: Packet) -> HeaderChain:
    """Do what RFC 8200 section 4 asks of a destination that knows no option or routing type."""
    chain = HeaderChain.parse(packet)
    for index, header in enumerate(chain.headers):
        if header.kind == NextHeader.HOP_BY_HOP and index:
            raise _unknown_header("ipv6_hop_by_hop_misplaced", chain, index)
        if header.kind in (NextHeader.HOP_BY_HOP, NextHeader.DESTINATION_OPTIONS):
            _process_options(header, packet)
        elif header.kind == NextHeader.ROUTING and header.data[3]:  # segments left
            code, pointer = ParameterProblem.HEADER_FIELD, header.offset + 2
            raise Rejected("ipv6_routing_type", IcmpType.PARAMETER_PROBLEM, code, pointer)
    return chain


def _process_options(header: ExtensionHeader, packet: Packet) -> None:
    for kind, pointer in header.options():
        action = kind >> 6
        if action == _SKIP:
            continue
        if action == _DISCARD or (
            action == _REPORT_IF_UNICAST and is_multicast(packet.destination)
        ):
            raise Dropped("ipv6_option")
        raise Rejected("ipv6_option", IcmpType.PARAMETER_PROBLEM, ParameterProblem.OPTION, pointer)


def _unknown_header(reason: str, chain: HeaderChain, index: int) -> Rejected:
    pointer = chain.pointer_to_kind(index)
    return Rejected(reason, IcmpType.PARAMETER_PROBLEM, ParameterProblem.NEXT_HEADER, pointer)
