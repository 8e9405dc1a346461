"""Runs the referee, `tools/refbus.py`: an RS-485 segment made of ptys."""

import json
import signal
import subprocess
import sys
import time

from tests.support import needs


class Referee:
    """A running segment. `ports` are its device paths; `report()` ends it."""

    def __init__(self, directory, *options, ports=2):
        self.pcap = directory / "bus.pcap"
        self.ports = [str(directory / f"port{number}") for number in range(ports)]
        command = [sys.executable, "-B", needs.TOOLS / "refbus.py", "--dir", directory]
        command += ["--ports", ports, "--pcap", self.pcap, *options]
        self.pcap.unlink(missing_ok=True)
        self.process = subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE)
        while not self.pcap.exists():  # it is opened after the last port
            assert self.process.poll() is None, "the referee did not start"
            time.sleep(0.01)

    def report(self):
        self.process.send_signal(signal.SIGTERM)
        return json.loads(self.process.communicate(timeout=10)[0])

    def as_wpan(self):
        """After `report`: the type 34 frames, in a capture that tshark can dissect."""
        path = self.pcap.with_name("wpan.pcap")
        tool = needs.TOOLS / "as_wpan.py"
        subprocess.run([sys.executable, "-B", tool, self.pcap, path], check=True)
        return path

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.process:
            self.process.kill()


def breaches(report, *macs):
    """The rules of the wire that were broken, on the whole bus or by the stations `macs`."""
    found = {name: report[name] for name in ("collisions", "bad_frames") if report[name]}
    for mac in macs:
        counts = report["stations"][str(mac)]
        rules = ("early", "impatient", "out_of_turn")
        found |= {f"{rule} by {mac}": counts[rule] for rule in rules if rule in counts}
    return found
