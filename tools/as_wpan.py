#!/usr/bin/env python3
"""Let tshark judge 6LoBAC traffic.

tshark 4.0 does not dissect MS/TP frame type 34, but it does dissect the same IPHC octets
inside IEEE 802.15.4. This rewrites each valid type 34 frame of an MS/TP pcap (link type
165, as refbus.py writes) as an 802.15.4 data frame between the short addresses 00:MAC,
which is the mapping of RFC 8163 section 10.

    as_wpan.py bus.pcap wpan.pcap
    tshark -r wpan.pcap -d wpan.panid==0x8163,6lowpan -o 6lowpan.context0:2001:db8::/64 -V
"""

from __future__ import annotations

import struct
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from refbus import body_is_valid, unstuff

PAN_ID = 0x8163
DATA_FRAME_SHORT_ADDRESSES = 0x8841
WPAN_WITHOUT_FCS = 230


def pcap_records(path: Path) -> Iterator[bytes]:
    data, at = path.read_bytes(), 24
    while at < len(data):
        (size,) = struct.unpack_from("<I", data, at + 8)
        yield data[at + 16 : at + 16 + size]
        at += 16 + size


def msdus(frames: Iterable[bytes]) -> Iterator[tuple[int, int, bytes]]:
    """(destination, source, MSDU) of each valid type 34 frame."""
    for frame in frames:
        if frame[2] == 34 and body_is_valid(34, frame[8:]):
            yield frame[3], frame[4], unstuff(frame[8:-5]) or b""


def write_wpan(path: Path, packets: Iterable[tuple[int, int, bytes]]) -> None:
    with path.open("wb") as out:
        out.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, WPAN_WITHOUT_FCS))
        for number, (dst, src, msdu) in enumerate(packets):
            header = struct.pack(
                "<HBHHH", DATA_FRAME_SHORT_ADDRESSES, number % 256, PAN_ID, dst, src
            )
            size = len(header) + len(msdu)
            out.write(struct.pack("<IIII", number, 0, size, size) + header + msdu)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    write_wpan(Path(sys.argv[2]), msdus(pcap_records(Path(sys.argv[1]))))
