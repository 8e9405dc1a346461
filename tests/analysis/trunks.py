"""Captures written frame by frame, with BACnet encoded by hand from Clauses 6, 20 and 21."""

import struct

from aiolobac.mstp.frames import data_crc, header_crc
from tests.capture.samples import START, pcap, wire

REQUEST, DATA, POSTPONED, ALL = 5, 6, 7, 255
ANALOG_INPUT, DEVICE = 0, 8
OBJECT_IDENTIFIER, OBJECT_NAME, PRESENT_VALUE, VENDOR_NAME = 75, 77, 85, 121
WHO_IS = bytes.fromhex("0120ffff00ff 1008")


def identifier(kind, instance):
    return (kind << 22 | instance).to_bytes(4)


def npci(*, expecting=False, source=None, destination=None):
    """`source` and `destination` are a network and an address."""
    control = 0x04 * expecting | 0x08 * bool(source) | 0x20 * bool(destination)
    addresses = b"".join(
        network.to_bytes(2) + bytes([len(address)]) + address
        for network, address in filter(None, (destination, source))
    )
    return bytes([1, control]) + addresses + b"\xff" * bool(destination)


def i_am(number, vendor=260, source=None):
    rest = b"\x22\x01\xe0\x91\x03\x22" + vendor.to_bytes(2)
    return npci(source=source) + b"\x10\x00\xc4" + identifier(DEVICE, number) + rest


def read(invoke_id, kind=ANALOG_INPUT, instance=1, name=PRESENT_VALUE, **route):
    what = b"\x0c" + identifier(kind, instance) + bytes([0x19, name])
    return npci(expecting=True, **route) + bytes([0, 5, invoke_id, 12]) + what


def ack(
    invoke_id, kind=ANALOG_INPUT, instance=1, name=PRESENT_VALUE, value=b"\x44\x41\xac\0\0", **route
):
    what = b"\x0c" + identifier(kind, instance) + bytes([0x19, name])
    return npci(**route) + bytes([0x30, invoke_id, 12]) + what + b"\x3e" + value + b"\x3f"


def text(string):
    return bytes([0x75, len(string.encode()) + 1, 0]) + string.encode()


def oversize(destination, source, data):
    header = bytes([DATA, destination, source]) + len(data).to_bytes(2)
    crcs = bytes([header_crc(header)]), data_crc(data).to_bytes(2, "little")
    return b"\x55\xff" + header + crcs[0] + data + crcs[1]


class Trunk:
    """Each frame is stamped at its end, after a silence and its own time on the wire."""

    def __init__(self, masters=(1, 2, 3), baud=38400):
        self.masters, self.baud = masters, baud
        self.time, self.records = 0.0, []

    def raw(self, octets, after=0.002):
        self.time += after + len(octets) * 10 / self.baud
        self.records.append((self.time, octets))

    def send(self, source, destination, data=b"", kind=DATA, after=0.002):
        self.raw(wire(kind, destination, source, data), after)

    def rotate(self, times=1, after=0.002, **broadcasts):
        """The token goes from the first master round to it. `s2=NPDU` has station 2 broadcast."""
        for _ in range(times):
            for mac, successor in zip(
                self.masters, (*self.masters[1:], self.masters[0]), strict=True
            ):
                if data := broadcasts.get(f"s{mac}"):
                    self.send(mac, ALL, data)
                self.send(mac, successor, kind=0, after=after)
                after = 0.002

    def ask(self, server, question, answer, after=0.005):
        self.send(self.masters[0], server, question, REQUEST)
        self.send(server, self.masters[0], answer, DATA if answer else POSTPONED, after)

    def pcap(self):
        return pcap([]) + b"".join(
            struct.pack(
                "<4I", *divmod(round((START + time) * 1e6), 10**6), len(octets), len(octets)
            )
            + octets
            for time, octets in self.records
        )

    def dump(self):
        return b"".join(octets for _, octets in self.records)


def findings(report, severity="fault"):
    return {f["kind"]: f["stations"] for f in report["findings"] if f["severity"] == severity}


def message(report, kind):
    return next(f["message"] for f in report["findings"] if f["kind"] == kind)
