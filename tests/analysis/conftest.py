import sys

import pytest

from tests.analysis.trunks import Trunk
from tests.apps.conftest import cli

__all__ = ["cli"]


@pytest.fixture
def on_file(cli, tmp_path):
    """Runs a command on a file with these octets, or with this `Trunk` as a pcap."""

    def run(command, content, *arguments):
        path = tmp_path / "input"
        path.write_bytes(content.pcap() if isinstance(content, Trunk) else content)
        return cli(command, path, *arguments)

    return run


@pytest.fixture
def report_on(on_file):
    return lambda content, *arguments: on_file("scan", content, "--json", *arguments).objects[0]


@pytest.fixture
def without_extras(monkeypatch):
    for name in "bacpypes3", "aiocoap":
        monkeypatch.setitem(sys.modules, name, None)
