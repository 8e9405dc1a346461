"""What each release offered is still there, and what it stored still opens.

A folder named for a release's commit holds files that that release wrote. They never change.
"""

import json
from ipaddress import IPv6Address, IPv6Network
from pathlib import Path

import pytest

from aiolobac import Settings, open_lobac
from aiolobac.settings.sources import gather
from aiolobac_apps.main import main
from tests.promises.surface import surface

FIRST = Path(__file__).with_name("2c59ddf")
RELEASES = sorted(FIRST.parent.glob("*/surface.txt"))


@pytest.mark.parametrize("listing", RELEASES, ids=lambda path: path.parent.name)
def test_no_part_of_the_public_surface_is_gone(listing):
    present = set(surface())
    # An argument may become optional, and a parameter may gain a default.
    present |= {line.removesuffix(", optional") for line in present}
    present |= {line.partition(" = ")[0] + ")" for line in present if line.endswith(")")}
    assert [line for line in listing.read_text().splitlines() if line not in present] == []


async def test_the_pytest_fixtures_are_there(lobac_bus, lobac_node, lobac_pair):
    assert [node.mac for node in lobac_pair] == [1, 2]


async def test_a_stored_key_gives_the_same_addresses(lobac_bus):
    settings = {"max_master": 2, "secret_file": FIRST / "secret.json"}
    async with (
        open_lobac(lobac_bus, mac=1, router="fd00:b::/64", **settings) as router,
        open_lobac(lobac_bus, mac=2, **settings) as host,
    ):
        assert await router.wait_address() == IPv6Address("fd00:b::c8f7:6970:d3f4:5020")
        assert await host.wait_address() == IPv6Address("fd00:b::e174:f613:2d70:b487")


def test_a_settings_file_means_the_same():
    settings = Settings.parse(gather({}, FIRST / "settings.toml").keywords)
    assert settings.model_dump(exclude_unset=True) == {
        "mac": 3,
        "baud": 38400,
        "max_master": 10,
        "max_info_frames": 2,
        "usage_timeout": 0.05,
        "mtu": 1280,
        "rs485": "rts-low",
        "isolation": "inline",
        "reconnect": False,
        "detection_timeout": 30,
        "draft": False,
        "capture": Path("trunk.pcapng"),
        "send_queue": 16,
        "receive_queue": 64,
        "linger": 1.5,
        "contexts": {1: IPv6Network("2001:db8::/32")},
        "ghc": True,
        "iid": "stable",
        "addresses": (IPv6Address("fd00:b::5"),),
        "secret_file": Path("secret.json"),
        "router": {
            "prefix": IPv6Network("fd00:b::/64"),
            "max_registrations": 16,
            "redirects": False,
        },
    }


def printed(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def keys(value, path=""):
    """Every key of a JSON value, however deep."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, path)}
    if isinstance(value, dict):
        return {path} | {key for name in value for key in keys(value[name], f"{path}/{name}")}
    return {path}


def test_a_capture_opens_whole_with_every_json_key(capsys):
    then = [json.loads(line) for line in (FIRST / "decode.jsonl").read_text().splitlines()]
    now = printed(capsys, "decode", FIRST / "trunk.pcapng")
    assert keys(then) <= keys(now)
    facts = "time", "link", "valid", "error", "type", "src", "dst", "octets", "data", "ipv6"
    assert [[frame[key] for key in facts] for frame in now] == [
        [frame[key] for key in facts] for frame in then
    ]


def test_scan_and_bus_keep_their_json_keys(capsys):
    then = json.loads((FIRST / "scan.json").read_text())
    assert keys(then) <= keys(printed(capsys, "scan", FIRST / "trunk.pcapng"))
    assert {"/ptys", "/tcp"} <= keys(printed(capsys, "bus", "--ports", 1, "--duration", 0.01))
