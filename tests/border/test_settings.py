"""The router's options, its table in the TOML file, and the prefix that it takes by itself."""

import asyncio
import json
import sys
from ipaddress import IPv6Address, IPv6Network

import pytest

from aiolobac import SettingsError
from aiolobac.border import derive_prefix, host, open_border_router
from aiolobac.border.prefixes import spare_prefix
from aiolobac.border.settings import BorderSettings
from aiolobac_apps.main import main
from aiolobac_apps.router import service

KEY = bytes(range(32))


def test_the_prefix_follows_from_the_key_and_the_name_alone(tmp_path):
    file = tmp_path / "secret.json"
    file.write_text(json.dumps({"version": 1, "key": KEY.hex()}))
    # printf 'ULA site prefix of plant' | openssl sha256 -mac hmac -macopt hexkey:000102...1f
    plant = IPv6Network("fd78:b99c:b250:1::/64")
    assert derive_prefix("plant", secret=KEY) == derive_prefix("Plant", secret_file=file) == plant
    assert spare_prefix(KEY, "plant") == IPv6Network("fd78:b99c:b250:2::/64")
    assert plant not in (derive_prefix("roof", secret=KEY), derive_prefix("plant", secret=KEY[1:]))


def test_a_key_is_stored_for_the_first_prefix_and_nothing_else_is(tmp_path):
    file = tmp_path / "secret.json"
    assert derive_prefix("plant", secret_file=file) == derive_prefix("plant", secret_file=file)
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("values", "name"),
    [({}, "lobac"), ({"tun": "Trunk_B.1"}, "trunk-b-1"), ({"tun": "x", "name": "Roof"}, "roof")],
)
def test_the_name_defaults_to_the_device(values, name):
    assert BorderSettings.parse(values).trunk_name == name


@pytest.mark.parametrize(
    ("typed", "groups"),
    [
        ("[FF05::158], ff03::fd", ["ff05::158", "ff03::fd"]),
        (["ff05::bac0", IPv6Address("ff05::bac0")], ["ff05::bac0"]),
        (["None"], []),
        ([], []),
    ],
)
def test_groups_are_read_as_typed(typed, groups):
    assert list(map(str, BorderSettings.parse({"groups": typed}).groups)) == groups


def test_flags_are_laid_over_the_table(tmp_path, monkeypatch):
    seen = []

    async def route(port, settings, border, *rest):
        seen.append((settings, border))

    monkeypatch.setattr(service, "route", route)
    config = tmp_path / "trunk.toml"
    config.write_text('mac = 1\n[border]\ntun = "a"\nlan = "eth0"\ngroups = ["ff05::158"]\n')
    assert main(["router", "PORT", "--config", str(config), "--tun", "b", "--name", "roof"]) == 0
    assert seen == [
        ({"mac": 1}, {"tun": "b", "lan": "eth0", "groups": ["ff05::158"], "name": "roof"})
    ]


@pytest.mark.parametrize(
    ("given", "border", "prefix"),
    [
        ({"prefix": "fd00:a::/64", "redirects": False}, {"prefix": "fd00:b::/64"}, "fd00:b::/64"),
        ("fd00:a::/64", {"name": "plant"}, "fd00:a::/64"),
        (None, {"name": "plant"}, "fd78:b99c:b250:1::/64"),
    ],
)
async def test_the_plain_router_gives_addresses(
    given, border, prefix, lobac_bus, lobac_node, capsys
):
    settings = {"mac": 2, "max_master": 2, "secret": KEY, "router": given}
    router = asyncio.create_task(service.route(lobac_bus, settings, border, 3))
    node = await lobac_node(1, max_master=2)
    assert await node.wait_address() in IPv6Network(prefix)
    await router
    assert f"Router for {prefix}" in capsys.readouterr().out
    assert settings["router"].get("redirects", True) is not isinstance(given, dict)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--prefix fd00:b::/48", "/64"),
        ("--tun a/b", "a name is 1 to 15"),
        ("--lan eth0", "needs a TUN device too"),
        ("--tun x --lan x", "cannot be the new TUN device"),
        ("--tun x --lan ../all", "must name a network interface"),
        ("--name plant.room", "letters and digits"),
        ("--name " + "x" * 41, "1 to 40"),
        ("--group ff02::fb", "no group of the site's scope"),
        ("--group ff0e::1", "no group of the site's scope"),
        ("--group fd05::fd", "no group of the site's scope"),
        ("--group 224.0.1.187", "must be multicast groups"),
    ],
)
def test_a_mistake_is_one_line_before_the_port_is_opened(options, complaint, capsys):
    assert main(["router", "PORT", "--mac", "1", *options.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line


def test_a_mistyped_key_is_named():
    with pytest.raises(SettingsError, match=r"'group' \(did you mean 'groups'"):
        BorderSettings.parse({"group": "ff05::fd"})


@pytest.mark.parametrize("missing", ["pyroute2", "zeroconf"])
def test_a_missing_extra_is_named(missing, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, missing, None)
    assert main(["router", "PORT", "--mac", "1", "--tun", "x", "--lan", "absent0"]) == 1
    assert f"needs {missing}: pip install 'aiolobac[router]'" in capsys.readouterr().err


async def test_a_host_cannot_be_a_border_router(lobac_node):
    with pytest.raises(SettingsError, match="only a router"):
        open_border_router(await lobac_node(1), tun="x")


@pytest.mark.parametrize(
    ("switched_on", "forwards"),
    [
        ("all/forwarding eth0/forwarding", True),
        ("all/forwarding", False),
        ("eth0/forwarding", False),
        ("eth0/forwarding eth0/force_forwarding lobac0/force_forwarding", True),
        ("eth0/forwarding eth0/force_forwarding", False),
        ("eth0/force_forwarding lobac0/force_forwarding", False),
    ],
)
def test_which_settings_of_the_kernel_make_it_forward(tmp_path, monkeypatch, switched_on, forwards):
    monkeypatch.setattr(host, "_CONF", tmp_path)
    for device in "all", "eth0", "lobac0":
        (tmp_path / device).mkdir()
        for name in "forwarding", "force_forwarding":
            is_on = f"{device}/{name}" in switched_on.split()
            (tmp_path / device / name).write_text(f"{is_on:d}\n")
    assert host.is_forwarding("eth0", "lobac0") is forwards
