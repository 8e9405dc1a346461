"""The files in `2b9394c/` were written by that release, and the values here are what it gave."""

import json
import shutil
from ipaddress import IPv6Address, IPv6Network
from pathlib import Path

from aiolobac import Settings, open_lobac
from aiolobac.border import derive_prefix
from aiolobac.border.prefixes import spare_prefix
from aiolobac.border.settings import BorderSettings
from aiolobac.settings.secret import SecretFile
from aiolobac.settings.sources import gather
from tests.promises.test_releases import keys, printed

STORED = Path(__file__).with_name("2b9394c")
KEY = STORED / "secret.json"
CAPTURES = "trunk.00001.pcapng", "trunk.pcapng"


async def test_a_key_and_a_name_give_the_same_prefixes_and_addresses(lobac_bus):
    prefix = derive_prefix("plant", secret_file=KEY)
    assert prefix == IPv6Network("fddb:cd74:b647:1::/64")
    assert spare_prefix(SecretFile(KEY).key(), "plant") == IPv6Network("fddb:cd74:b647:2::/64")
    async with (
        open_lobac(lobac_bus, mac=1, max_master=2, secret_file=KEY, router=prefix) as router,
        open_lobac(lobac_bus, mac=2, max_master=2, secret_file=KEY) as host,
    ):
        assert await router.wait_address() == IPv6Address("fddb:cd74:b647:1:ef3:72d3:1479:273a")
        assert await host.wait_address() == IPv6Address("fddb:cd74:b647:1:13f5:bdef:7fb2:a4cd")


def test_a_routers_settings_file_means_the_same():
    found = gather({}, STORED / "settings.toml")
    assert found.keywords.pop("router") == {"max_registrations": 16}
    assert Settings.parse(found.keywords).model_dump(exclude_unset=True) == {
        "mac": 1,
        "baud": 38400,
        "capture": Path("trunk.pcapng"),
        "capture_size": 20_000_000,
        "capture_files": 3,
    }
    border = BorderSettings.parse(found.tables["border"])
    assert (border.tun, border.lan, border.trunk_name) == ("lobac0", "eth0", "plant")
    assert border.groups == (IPv6Address("ff05::fd"), IPv6Address("ff05::bac0"))


def test_each_rotated_capture_opens_whole(capsys):
    then = [json.loads(line) for line in (STORED / "decode.jsonl").read_text().splitlines()]
    now = [frame for name in CAPTURES for frame in printed(capsys, "decode", STORED / name)]
    assert keys(then) <= keys(now)
    facts = "time", "valid", "error", "type", "src", "dst", "octets", "data", "ipv6"
    assert [[frame[key] for key in facts] for frame in now] == [
        [frame[key] for key in facts] for frame in then
    ]
    report = printed(capsys, "scan", STORED / CAPTURES[-1])
    assert keys(json.loads((STORED / "scan.json").read_text())) <= keys(report)


async def test_a_new_capture_continues_the_stored_numbers(lobac_bus, tmp_path):
    for name in CAPTURES:
        shutil.copy(STORED / name, tmp_path)
    async with open_lobac(lobac_bus, mac=1, capture=tmp_path / "trunk.pcapng"):
        pass
    kept = [(tmp_path / f"trunk.0000{n}.pcapng").read_bytes() for n in (1, 2)]
    assert kept == [(STORED / name).read_bytes() for name in CAPTURES]
