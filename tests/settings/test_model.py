import re
import tomllib
from ipaddress import IPv6Address, IPv6Network

import pytest

from aiolobac import RouterSettings, Settings, SettingsError, open_lobac
from aiolobac.settings.keywords import Keywords
from aiolobac.testing import LoopbackBus
from tests.support.needs import PROJECT

PREFIX = IPv6Network("fd00:b::/64")


def test_the_keywords_and_the_manual_name_every_setting():
    assert list(Keywords.__annotations__) == list(Settings.model_fields)
    manual = "".join(page.read_text() for page in (PROJECT / "docs").glob("*.md"))
    first_cells = " ".join(re.findall(r"^\| (.*?) \|", manual, re.MULTILINE))
    documented = re.findall(r"`(\w+)`", first_cells)
    assert {*Settings.model_fields, *RouterSettings.model_fields} <= set(documented)


@pytest.mark.parametrize(
    "router",
    ["fd00:b::/64", " FD00:B::/64 ", PREFIX, {"prefix": PREFIX}, RouterSettings(prefix=PREFIX)],
)
def test_a_router_is_a_prefix_a_mapping_or_a_model(router):
    assert Settings.parse({"router": router}).router == RouterSettings(prefix=PREFIX)


def test_toml_and_plain_text_give_the_same_settings():
    table = tomllib.loads("""
        addresses = ["fd00:b::5", "fd00:b::6/64"]
        ghc = true
        secret = "000102030405060708090a0b0c0d0e0f"
        contexts.1 = "2001:db8::/32"
        router = { prefix = "fd00:b::/64", max_registrations = 16 }
    """)
    text = {
        "addresses": "fd00:b::5, fd00:b::6",
        "ghc": "yes",
        "secret": bytes(range(16)),
        "contexts": {"1": "2001:db8::/32"},
        "router": {"prefix": "fd00:b::/64", "max_registrations": "0x10"},
    }
    settings = Settings.parse(table)
    assert settings == Settings.parse(text)
    assert settings.addresses == (IPv6Address("fd00:b::5"), IPv6Address("fd00:b::6"))
    assert "0102" not in repr(settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mac": 200}, "mac=200: a master's address is 0 to 127"),
        ({"mac": 255}, "mac=255: a master's address is 0 to 127"),
        ({"mac": 9, "max_master": 8}, "mac=9 is above max_master=8"),
        ({"baud": 1200}, "baud=1200: MS/TP runs at 9600"),
        ({"mtu": 1279}, "mtu=1279"),
        ({"mtu": 1501}, "mtu=1501"),
        ({"pan_id": 1}, "pan_id: for IEEE 802.15.4 only"),
        ({"adresses": []}, "unknown setting 'adresses' (did you mean 'addresses'?)"),
        ({"router": {"prefx": "fd00::/64"}}, "'router.prefx' (did you mean 'router.prefix'?)"),
        ({"router": {}}, "router.prefix: must be given"),
        ({"router": True}, "must be a prefix"),
        ({"router": "fd00::/48"}, "must be a /64"),
        ({"router": "fd00::1/64"}, "the prefix is fd00::/64"),
        ({"router": "fe80::/64"}, "must be a global or unique local prefix"),
        ({"router": "10.0.0.0/8"}, "must be an IPv6 prefix"),
        ({"router": "fd00::/64", "temporary_addresses": True}, "for hosts only"),
        ({"addresses": ["fe80::1"]}, "global or unique local"),
        ({"addresses": ["ff02::1"]}, "global or unique local"),
        ({"addresses": [5]}, "must be an IPv6 address"),
        ({"addresses": [f"fd00::{n}" for n in range(1, 10)]}, "at most 8"),
        ({"contexts": {16: "fd00::/64"}}, "contexts.16"),
        ({"contexts": {0: 5}}, "must be written as text"),
        ({"iid": "random"}, "must be 'stable' or 'mac'"),
        ({"secret": "0badc0de"}, "secret: must be at least 16 octets long"),
        ({"secret": "0badc0de!"}, "secret: must be in hexadecimal"),
        ({"secret": bytes(16), "secret_file": "key"}, "give one or the other"),
    ],
)
def test_a_wrong_setting_is_named_at_once_in_one_line(settings, message):
    with pytest.raises(SettingsError, match=re.escape(message)) as caught:
        open_lobac(LoopbackBus(), **{"mac": 1, **settings})
    assert "\n" not in str(caught.value)
    assert "0badc0de" not in str(caught.value)
