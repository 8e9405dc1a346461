"""The referee's segment, with one of our nodes on it as the station to talk to."""

import subprocess
from contextlib import contextmanager

from tests.apps.conftest import COMMAND
from tests.support.refbus import Referee

BAUD, PEER = 38400, 2
# An emulator answers late, so everybody waits for as long as the standard has ever allowed.
RING = ["--baud", str(BAUD), "--max-master", "3", "--usage-timeout", "0.1"]


@contextmanager
def trunk(directory, ports):
    """Yields the paths of that many free ports."""
    with Referee(directory, "--baud", BAUD, "--seconds", 86400, ports=ports + 1) as referee:
        *free, own = referee.ports
        options = ["--mac", str(PEER), "--iid", "mac", "--control", "off", *RING]
        options += ["--secret-file", directory / "secret.json"]
        with (
            (directory / "peer.log").open("w") as log,
            subprocess.Popen([*COMMAND, "node", own, *options], stdout=log, stderr=log) as peer,
        ):
            try:
                yield free
            finally:
                peer.terminate()
