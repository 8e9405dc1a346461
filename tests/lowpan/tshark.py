"""tshark as the judge of IEEE 802.15.4 frames."""

import re
import subprocess

from aiolobac.capture.pcap import encode_packet, encode_section
from aiolobac.capture.records import PcapInterface
from tests.support.needs import program

WPAN, WPAN_WITHOUT_FCS = 195, 230
PAN = 0x0023


def write_capture(path, frames, link_type=WPAN):
    packets = (encode_packet(0, number / 100, frame) for number, frame in enumerate(frames))
    path.write_bytes(encode_section(PcapInterface(link_type)) + b"".join(packets))
    return path


def run(path, contexts, *arguments):
    command = [program("tshark"), "-n", "-r", path, "-d", f"wpan.panid=={PAN},6lowpan"]
    command += ["-o", "udp.check_checksum:TRUE"]
    for number, context in contexts.items():
        command += ["-o", f"6lowpan.context{number}:{context.prefix}"]
    return subprocess.run([*command, *arguments], check=True, capture_output=True, text=True).stdout


def fields(path, names, contexts=None, where="frame"):
    """For each frame that passes the filter, the last occurrence of each field."""
    options = [part for name in names for part in ("-e", name)]
    text = run(path, contexts or {}, "-Y", where, "-T", "fields", "-E", "occurrence=l", *options)
    return [tuple(line.split("\t")) for line in text.splitlines()]


def packets(path, contexts):
    """The octets that tshark decompresses or reassembles, for each frame with IPv6."""
    found = []
    for frame in run(path, contexts, "-Y", "ipv6", "-x").strip().split("\n\n"):
        dump = re.split(r"^(?:Decompressed|Reassembled) 6LoWPAN.*\n", frame, flags=re.M)[-1]
        rows = re.split(r"^[A-Z].*", dump, flags=re.M)[0].splitlines()
        found.append(bytes.fromhex("".join(row[6:53] for row in rows)))
    return found
