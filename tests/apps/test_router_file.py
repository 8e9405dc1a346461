"""One TOML file holds the port, the metrics' address and the settings of both routers."""

import signal

import pytest

from aiolobac_apps.router import service
from tests.bacnet.lan import open_lan
from tests.bacnet.support import ROUTER
from tests.support.namespace import AIOLOBAC, wait_for_line
from tests.support.refbus import Referee

BACNET = '[bacnet]\ndevice = 9000\nnetwork = 2001\nip = "192.0.2.1/24"\nip-network = 1\n'
HEAD = 'port = "/no/such/port"\nmac = 0\n'
PEERS = ["192.0.2.7", "192.0.2.8"]


@pytest.mark.parametrize(
    ("command", "text", "words"),
    [
        ("router", "mac = 0\n", "PORT: give it, or set port"),
        ("router", "mac = 0\nport = 47808\n", "port=47808: must be a serial device"),
        ("router", 'mac = 0\nprot = "/dev/x"\n', "did you mean 'port'"),
        ("router", HEAD + "metrics = true\n", "metrics=True: must be a TCP port"),
        ("router", HEAD + BACNET + "metrics = 9100\n", "put it above [bacnet]"),
        ("router", HEAD + BACNET.replace("[bacnet]", "[bacent]"), "did you mean [bacnet]"),
        ("router", HEAD + BACNET + "bbmd_pear = []\n", "did you mean 'bbmd_peers'"),
        ("router", HEAD + BACNET.replace("device = 9000\n", ""), "[bacnet] device: must be given"),
        ("router", HEAD + BACNET.replace("/24", ""), "with its prefix length"),
        ("bacnet router --network 1", HEAD + BACNET, "cannot both be network 1"),
        ("bacnet router --network 1", HEAD, "give --device, --ip, --ip-network, or a [bacnet]"),
    ],
)
def test_a_mistake_is_named(cli, tmp_path, command, text, words):
    (tmp_path / "trunk.toml").write_text(text)
    result = cli(*command.split(), "--config", tmp_path / "trunk.toml")
    assert result.code == 2
    assert words in result.err


@pytest.mark.parametrize(
    ("table", "flags", "keywords"),
    [
        ("", "--bbmd-peer 192.0.2.7 --bbmd-peer 192.0.2.8", {"bbmd_peers": PEERS}),
        ('bbmd_peers = ["192.0.2.7", "192.0.2.8"]', "", {"bbmd_peers": PEERS}),
        ('bbmd_peer = "192.0.2.9"', "--bbmd-peer 192.0.2.7", {"bbmd_peers": PEERS[:1]}),
        ("", "--foreign 192.0.2.7:47809", {"foreign": "192.0.2.7:47809"}),
        ('name = "old"', "--device-name plant", {"name": "plant"}),
        ("", "--extended-frames", {"extended_frames": True}),
        ("extended_frames = true", "--no-extended-frames", {}),
    ],
)
def test_flags_and_the_table_become_the_routers_keywords(
    cli, tmp_path, monkeypatch, table, flags, keywords
):
    async def route(*arguments):
        given.append(arguments[-1].keywords)

    given = []
    monkeypatch.setattr(service, "route", route)
    (tmp_path / "trunk.toml").write_text(HEAD + BACNET + table)
    assert cli("bacnet", "router", "--config", tmp_path / "trunk.toml", *flags.split()).code == 0
    assert given == [ROUTER | {"name": None} | keywords]


@pytest.mark.realtime
@pytest.mark.parametrize(
    ("command", "border"), [("router", ""), ("bacnet router", '[border]\nprefix = "fd00:b::/64"\n')]
)
async def test_either_command_runs_what_the_file_describes(tmp_path, command, border):
    with Referee(tmp_path) as referee:
        head = f'port = "{referee.ports[0]}"\nmetrics = 9100\nmac = 0\nmax_master = 1\n'
        (tmp_path / "trunk.toml").write_text(head + BACNET + border)
        async with open_lan() as (box, _):
            router = await box.start(
                *AIOLOBAC, *command.split(), "--config", tmp_path / "trunk.toml"
            )
            await wait_for_line(router, "device 9000 routes between network 1 at 192.0.2.1:47808")
            await wait_for_line(router, "no authentication")
            if border:
                await wait_for_line(router, "Router for fd00:b::/64")
            assert await router.stdout.readline() == b"Metrics at http://127.0.0.1:9100/metrics\n"
            router.send_signal(signal.SIGTERM)
            assert await router.wait() == 0
