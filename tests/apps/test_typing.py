"""What people type reaches each command's work as what they meant."""

from ipaddress import IPv6Address

import pytest
import typer

from aiolobac import Settings
from aiolobac.node import opening
from aiolobac_apps.coap import client as coap
from aiolobac_apps.commands import build_app
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.grammar import admit_negatives
from tests.promises.test_releases import FIRST

SERVICE = 'mac = 1\nrouter = "fd00:b::/64"\ncapture = "service.pcapng"\n[border]\nname = "plant"\n'


@pytest.fixture
def opened(cli, monkeypatch, tmp_path):
    """The settings with which a command line opens its node."""

    def run(line):
        seen = []

        def refuse(_connector, _url, settings, *_):
            seen.append(settings)
            raise CommandError("far enough")

        monkeypatch.setattr(opening, "_run_node", refuse)
        result = cli(*line.format(port=tmp_path / "absent").split())
        assert result.err == "aiolobac: far enough\n"
        return seen[0]

    return run


def test_settings_as_typed(opened):
    typed = "--mac 0x0A --baud 38.4k --iid MAC --address [fd00:b::3] --usage-timeout 50ms"
    assert opened(f"ping {{port}} [fd00:b::4] -d 5s -i 200ms -s 1,000 {typed}") == Settings(
        mac=10,
        baud=38400,
        iid="mac",
        addresses=[IPv6Address("fd00:b::3")],
        usage_timeout=0.05,
        short_visit=True,
    )


@pytest.mark.parametrize(
    ("line", "is_client"),
    [
        ("ping {port} 2", True),
        ("coap get {port} 2/x", True),
        ("coap put {port} 2/x 1", True),
        ("coap observe {port} 2/x", True),
        ("coap discover {port}", True),
        ("bacnet devices {port}", True),
        ("bacnet write {port} 2 AV1 1", True),
        ("node {port}", False),
        ("coap serve {port}", False),
    ],
)
def test_only_a_standing_node_takes_router_and_capture_from_a_file(
    opened, tmp_path, line, is_client
):
    (tmp_path / "service.toml").write_text(SERVICE)
    settings = opened(f"{line} --config {tmp_path / 'service.toml'}")
    assert settings.mac == 1
    assert (settings.router is None, settings.capture is None) == (is_client, is_client)


@pytest.mark.parametrize(
    ("target", "payload"),
    [("COAP://[fe80::ff:fe00:4]/Set", "-5"), ("Coap://4/Set", "-.5"), ("4/Set", "-5,5")],
)
def test_a_coap_request_as_typed(cli, monkeypatch, target, payload):
    sent = []

    async def ask(_port, settings, request, timeout, _keys):
        sent.append((request.get_request_uri(), request.payload.decode(), settings, timeout))

    monkeypatch.setattr(coap, "ask", ask)
    assert cli("coap", "put", "--mac", "3", "port", target, payload, "-W", "2s").code == 0
    assert sent == [("coap://[fe80::ff:fe00:4]/Set", payload, {"mac": "3"}, 2)]


def test_a_frame_type_in_hexadecimal(cli):
    frames = cli("decode", FIRST / "trunk.pcapng", "--type", "0x22", "-c", "0x2", "--json").objects
    assert [frame["type"] for frame in frames] == [34, 34]


def commands(group):
    for command in group.commands.values():
        yield from commands(command) if hasattr(command, "commands") else [command]


def test_no_option_reads_its_number_as_typer_does():
    options = [
        option
        for command in commands(typer.main.get_command(build_app("")))
        for option in command.params
        if option.type_descriptor.annotation in (int, float, list[int])
    ]
    assert len(options) > 30
    bare = [option.name for option in options if not option.type_descriptor.parameter_info.parser]
    assert set(bare) <= {"bit_error_rate", "drop_rate"}  # chances, which have one spelling


@pytest.mark.parametrize(
    ("typed", "parsed"),
    [
        ("a -5 --station -1 b", "--station -1 -- a -5 b"),
        ("- -ac 3 -c4 b", "-ac 3 -c4 -- - b"),
        ("--count=3 a -- --all", "--count=3 -- a --all"),
        ("a --count", "--count"),
    ],
)
def test_arguments_are_told_from_options(typed, parsed):
    decode = typer.main.get_command(build_app("decode")).commands["decode"]
    assert admit_negatives(decode, typed.split()) == parsed.split()
