"""The commands as a technician types them, against rusty-bacnet's device on the referee's bus."""

import subprocess
import sys

import pytest

from tests.apps.conftest import read_until
from tests.support.refbus import Referee, breaches

pytestmark = pytest.mark.realtime

# It serves ReadProperty and nothing else: no Who-Is, no batches, no segments and no writes.
SERVER = """
import asyncio, sys
from rusty_bacnet import MstpEndpoint

async def main():
    station = {"mstp_baud": 115200, "mstp_mac": 1, "mstp_max_master": 2}
    server = MstpEndpoint(86114, sys.argv[1], "Boiler", **station)
    server.add_analog_value(7, "setpoint")
    for number in range(96):  # too many for one frame; each takes two reads, having no units
        server.add_binary_value(number, f"fan {number}")
    await server.start()
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await server.close()

asyncio.run(main())
"""


def test_a_strangers_device_is_found_listed_and_read(tmp_path, cli):
    pytest.importorskip("rusty_bacnet")
    with Referee(tmp_path) as referee:

        def bacnet(line):
            verb, *rest = line.split()
            return cli("bacnet", verb, referee.ports[1], *rest, "--mac", 2, "--max-master", 2)

        command = sys.executable, "-c", SERVER, referee.ports[0]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
            read_until(server.stdout, "ready")
            (device,) = bacnet("devices --json -W 300ms").objects
            objects = bacnet("objects 1 --json").objects
            refusal = bacnet("write 1 AV7 -5.5 --priority 8")
            priorities = bacnet("read 1 analog-value:7 priority-array").out
            report = referee.report()
    assert (device["mac"], device["number"], device["name"]) == (1, 86114, "Boiler")
    assert {each["name"] for each in objects} >= {"setpoint", *(f"fan {n}" for n in range(96))}
    assert refusal.code == 1
    assert refusal.err.endswith("cannot write analog-value,7 present-value: unrecognized-service\n")
    assert priorities == "".join(f"[{n}] null\n" for n in range(1, 17))
    assert not breaches(report, 2)
