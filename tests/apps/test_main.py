import re
import subprocess
import sys

import pytest

from aiolobac_apps.commands import COMMANDS
from tests.support import needs


@pytest.mark.parametrize("command", COMMANDS)
def test_help(cli, command):
    result = cli(command, "--help")
    assert (result.code, result.err) == (0, "")
    assert result.out.startswith(f"Usage: aiolobac {command}")
    assert f"  {command} " in cli().out


def test_help_loads_nothing_heavy():
    script = f"""
import sys
from aiolobac_apps.main import main
for command in [[], ["coap", "put"], ["bacnet", "write"], *([n] for n in {list(COMMANDS)})]:
    main([*command, "--help"])
print(*sys.modules, file=sys.stderr)
"""
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "typer" in loaded.split()
    assert not {"aiolobac.settings.model", "asyncio", "pydantic", "rich"} & set(loaded.split())


def test_help_has_a_commands_own_options_first_and_the_rest_in_groups(cli):
    sections = re.split(r"^(\S.*):$", cli("ping", "--help").out, flags=re.MULTILINE)[1:]
    assert sections[::2] == [
        "Arguments", "Options", "Settings", "Rare settings", "IEEE 802.15.4 (zep:// ports)",
    ]  # fmt: skip
    for text, word in zip(
        sections[1::2], ["DEST", "--count", "--mac", "--mtu", "--pan-id"], strict=True
    ):
        assert word in text


def test_version(cli):
    assert re.fullmatch(r"aiolobac \d\S+\n", cli("--version").out)


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("node {port} --mac 200", 2, "0 to 127"),
        ("node {port} --mac 1 --baud 1234", 2, "MS/TP runs at 9600"),
        ("node {port} --mac 40 --max-master 10", 2, "above max_master"),
        ("node {port}", 2, "mac"),
        ("node {port} --mac 1 --echo 70000", 2, "1 to 65535"),
        ("node {port} --mac 1 --config {port}", 2, "cannot read"),
        ("node {port} --mac 1 --pan-id 5", 2, "pan_id"),
        ("node {port} --mac 1", 1, "there is no port"),
        ("node gopher://x --mac 1", 2, "'gopher'"),
        ("ping {port} nowhere --mac 1", 2, "neither an IPv6 address nor a MAC"),
        ("ping {port} 256 --mac 1", 2, "neither an IPv6 address nor a MAC"),
        ("ping {port} 2 --mac 1 -s 70000", 2, "--size"),
        ("ping {port} 2 --mac 1 -i nan", 2, "--interval"),
        ("ping {port} --mac 1", 2, "DEST"),
        ("sniff {port}", 1, "there is no port"),
        ("sniff {port} --context 16=aaaa::/64", 2, "contexts"),
        ("sniff {port} --station x", 2, "--station"),
        ("sniff {port} -w - --json", 2, "-w -"),
        ("sniff zep://127.0.0.1:1", 2, "not an MS/TP port"),
        ("scan {port}", 1, "there is no port"),
        ("scan {port}.pcap", 1, "No such file"),
        ("scan {port}.pcap --watch", 2, "for a port"),
        ("decode {port}", 1, "No such file"),
        ("decode /", 1, "Is a directory"),
        ("bus --baud 300", 2, "MS/TP runs at 9600"),
        ("bus --drop-rate 2", 2, "drop_rate"),
        ("bus --cut 9:1-2", 2, "4 ptys"),
        ("bacnet read {port} 4194303 AV1 --mac 1", 2, "is not a device"),
        ("bacnet read {port} 0:4 AV1 --mac 1", 2, "is not a device"),
        ("bacnet read {port} 4 anolog-value,1 --mac 1", 2, "did you mean analog-value?"),
        ("bacnet read {port} 4 AV4194304 --mac 1", 2, "at most 4194303"),
        ("bacnet read {port} 4 AV1 presnt-value --mac 1", 2, "did you mean present-value?"),
        ("bacnet write {port} 4 AV1 warm --mac 1", 2, "must be a number"),
        ("bacnet write {port} 4 AV1 nan --mac 1", 2, "must be a number"),
        ("bacnet write {port} 4 AV1 1e39 --mac 1", 2, "too large"),
        ("bacnet write {port} 4 AV1 1,000 --mac 1", 2, "a fraction or thousands"),
        ("bacnet write {port} 4 BV1 2 --mac 1", 2, "one of inactive, active"),
        ("bacnet write {port} 4 integer-value,1 3000000000 --mac 1", 2, "to 2147483647"),
        ("bacnet write {port} 4 AV1 priority-array 5 --mac 1", 2, "is an array"),
        ("bacnet write {port} 4 AV1 description --mac 1", 2, "give the value"),
        ("bacnet write {port} 4 AV1 5 --relinquish --mac 1", 2, "not both"),
        ("bacnet write {port} 4 AV1 5 -p 17 --mac 1", 2, "1 to 16"),
        ("bacnet write {port} 4 AV1 -5 -p 8 --mac 1", 1, "there is no port"),
        ("snif", 2, "Did you mean 'sniff'"),
        ("demo --fast", 2, "--fast"),
    ],
)
def test_bad_input_is_one_line_that_names_the_cause(cli, tmp_path, line, code, words):
    result = cli(*line.format(port=tmp_path / "absent").split())
    assert (result.code, result.out) == (code, "")
    assert result.err.startswith("aiolobac: ")
    assert result.err.count("\n") == 1
    assert words in result.err


def test_the_demo(cli, monkeypatch):
    pytest.importorskip("lakers")  # the newest Python may have no wheel of it
    monkeypatch.setenv("COLUMNS", "200")
    result = cli("demo")
    assert (result.code, result.err) == (0, "")
    for words in "1 > 2 > 3 > 4 > 5", "echo reply", "UDP 7 > 50000", "router advertisement":
        assert words in result.out
    # RFC 6282's least: IPHC 2, UDP's NHC 1, checksum 2, ports 4 or 1, and any private IIDs.
    assert re.search(r"Link-local +48 +9 \S+ +6 ", result.out)
    assert re.search(r"Global, from the MAC address +48 +9 \S+ +6 ", result.out)
    assert re.search(r"Global, private +48 +25 \S+ +22 ", result.out)


def test_the_picture_can_be_made_again(tmp_path):
    script, output = needs.PROJECT / "docs" / "make_picture.py", tmp_path / "scan.svg"
    subprocess.run([sys.executable, script, output], check=True)
    for path in output, needs.PROJECT / "docs" / "scan.svg":
        picture = path.read_text("utf-8")
        assert "Noise:" in picture
        assert re.findall(r"https?://[^\"]+", picture) == ["http://www.w3.org/2000/svg"]
