from ipaddress import IPv6Address, IPv6Network
from pathlib import Path

import pytest
from hypothesis import given, strategies

from aiolobac import Settings, SettingsError
from aiolobac.settings.keywords import SETTING_INFO

ADDRESS, PREFIX = IPv6Address("fd00:b::3"), IPv6Network("fd00:b::/64")
SPELLINGS = [
    (
        "baud",
        38400,
        ["38400", "38.4k", "38,4 K", "38,400", "38.400", "38 400", "38k4", "38400 baud"],
    ),
    ("baud", 115200, ["115.2kbit/s", "115\u202f200", "115_200", "'115200'", 115200.0]),
    ("baud", "auto", ["AUTO", " Auto "]),
    ("mac", 10, ["10", "010", "0x0A", "+10", '"10"']),
    ("mtu", 1280, ["1,280", "0x500"]),
    ("iid", "mac", ["MAC"]),
    ("rs485", "rts-high", ["RTS_High", "rts high"]),
    ("usage_timeout", 0.035, ["35ms", "0,035", ".035 s", "3.5e-2"]),
    ("detection_timeout", 90, ["90s", "1.5 min", "1m30s", "90 Seconds"]),
    ("capture_size", 100_000_000, ["100MB", "100 mb", "100M", "0.1GB", "100,000,000", "1e8"]),
    ("capture_size", 1536, ["1.5KiB", "0x600", "1536 bytes"]),
    ("reconnect", False, ["No", "OFF", "0", '"false"']),
    ("control", False, ["off", "False", False]),
    ("control", Path("run/node"), ["run/node", Path("run/node")]),
    ("addresses", (ADDRESS,), ["[fd00:b::3]", "[FD00:B::3]/64", ["[fd00:b::3]"], '["fd00:b::3"]']),
    ("contexts", {0: PREFIX}, ["0 = fd00:b::/64", ["0=[fd00:b::]/64"], {0: "[fd00:b::/64]"}]),
    ("eui64", bytes(range(8)), ["00-01-02-03-04-05-06-07", "0x0001020304050607"]),
]


@pytest.mark.parametrize(("name", "value", "spellings"), SPELLINGS)
def test_what_people_type(name, value, spellings):
    read = [getattr(Settings.parse({name: each}), name) for each in spellings]
    assert read == [value] * len(spellings)


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("baud", "38.4", "MS/TP runs at"),
        ("baud", "38.4M", "MS/TP runs at"),
        ("mac", "1,2", "0 to 127"),
        ("mtu", "1.5k", "whole number"),
        ("linger", "1,500", "a fraction or thousands"),
        ("linger", "nan", "must be a time"),
        ("linger", "5 kg", "must be a time"),
        ("capture_size", "1,500MB", "a fraction or thousands"),
        ("capture_size", "1500.5", "must be a size"),
        ("capture_size", "100", "1000"),
        ("capture", "C:\temp\node.pcapng", "single quotes"),
        ("contexts", "0=fd00::/64 0=fd01::/64", "0 is given twice"),
    ],
)
def test_nothing_is_guessed(name, text, complaint):
    with pytest.raises(SettingsError, match=complaint):
        Settings.parse({name: text})


@given(
    strategies.sampled_from(list(SETTING_INFO)),
    strategies.text("019.,ekmsx-:[]=/~'\" \0", max_size=12),
)
def test_any_text_is_a_value_or_a_one_line_error(name, text):
    try:
        outcome = repr(Settings.parse({name: text}))
    except SettingsError as error:
        outcome = str(error)
    assert name in outcome
    assert "\n" not in outcome
