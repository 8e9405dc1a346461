"""`decode` and `scan` on BACnet, as whole commands: their start and bacpypes3's are included.

The mixed capture is someone else's. Without it, a stand-in has the same share of BACnet frames.
"""

import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.table import Row
from tests.analysis.trunks import Trunk, ack, read
from tests.support.needs import SHARED

MIXED = SHARED / "captures/mstp/BACnet-MSTP-SNAP-Mixed.pcap"
MIXED_FRAMES = 2258
PCAP_HEADER = 24
COPIES = 100


def made_up(exchanges: int, rotations: int) -> tuple[bytes, int]:
    """A capture and its number of frames. No two exchanges are alike, so no cache helps."""
    trunk = Trunk()
    for n in range(exchanges):
        answer = ack(n % 256, instance=n, value=b"\x44" + struct.pack(">f", n / 10))
        trunk.ask(2, read(n % 256, instance=n), answer)
        trunk.rotate(rotations)
    return trunk.pcap(), len(trunk.records)


def run(capture: bytes, *arguments: str) -> tuple[float, float]:
    """The seconds that a command takes, and the most megabytes that it holds."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "capture")).write_bytes(capture)
        # A child's ru_maxrss starts at its parent's, so it reports its own high-water mark.
        script = (
            "import sys; from aiolobac_apps.main import main; code = main(sys.argv[1:]); "
            "print(open('/proc/self/status').read(), file=sys.stderr); sys.exit(code)"
        )
        start = time.perf_counter()
        command = [sys.executable, "-c", script, *arguments, path]
        done = subprocess.run(
            command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        )
        return time.perf_counter() - start, int(done.stderr.split(b"VmHWM:")[1].split()[0]) / 1000


def listing() -> Iterator[Row]:
    name = "the mixed capture" if MIXED.exists() else "a stand-in for the mixed capture"
    once, frames = (MIXED.read_bytes(), MIXED_FRAMES) if MIXED.exists() else made_up(35, 21)
    many = once + once[PCAP_HEADER:] * (COPIES - 1)
    short_seconds, short_memory = run(once, "decode")
    yield Row(f"`decode` of {name}, once", f"{short_seconds:.2f} s")
    for arguments in ["decode"], ["decode", "--json"], ["scan"]:
        seconds, memory = run(many, *arguments)
        command = f"`{' '.join(arguments)}` of {COPIES} copies"
        yield Row(command, f"{COPIES * frames / seconds:,.0f} frames/s")
        if arguments == ["decode"]:
            reference = f"{short_memory:.1f} MB (1 copy)"
            yield Row(f"{command}: memory", f"{memory:.1f} MB", reference, memory / short_memory)
    capture, frames = made_up(20_000, 0)
    rate = frames / run(capture, "decode")[0]
    yield Row("`decode` of nothing but BACnet, all different", f"{rate:,.0f} frames/s")


SECTIONS = {"listing": listing}
