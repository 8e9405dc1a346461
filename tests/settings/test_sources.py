import pytest

from aiolobac import Settings, SettingsError
from aiolobac.settings.sources import gather

TOML = """\
# Büro
mac = 3
baud = 38400
max-master = 10

[contexts]
0 = "aaaa::/64"
"""
VALUES = {"mac": 3, "baud": 38400, "max_master": 10, "contexts": {"0": "aaaa::/64"}}


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "node.toml"
    path.write_text(TOML, "utf-8")
    return path


def test_only_what_was_given_is_passed_on():
    assert gather({"mac": None, "contexts": [], "draft": False}, None).keywords == {"draft": False}


def test_flags_beat_variables_which_beat_the_file(config, monkeypatch):
    monkeypatch.setenv("AIOLOBAC_MAC", "4")
    monkeypatch.setenv("AIOLOBAC_BAUD", "9600")
    monkeypatch.setenv("AIOLOBAC_MAX_MASTER", "")
    settings = Settings.parse(gather({"mac": "5"}, config).keywords)
    assert (settings.mac, settings.baud, settings.max_master) == (5, 9600, 10)


def test_variables_hold_lists_switches_and_the_file(config, monkeypatch):
    monkeypatch.setenv("AIOLOBAC_CONFIG", str(config))
    monkeypatch.setenv("AIOLOBAC_CONTEXTS", "1=fd00:1::/64, 2=fd00:2::/48")
    monkeypatch.setenv("AIOLOBAC_ADDRESSES", "fd00::1,fd00::2")
    monkeypatch.setenv("AIOLOBAC_RECONNECT", "no")
    settings = Settings.parse(gather({}, None).keywords)
    assert (settings.mac, settings.reconnect, list(settings.contexts)) == (3, False, [1, 2])
    assert list(map(str, settings.addresses)) == ["fd00::1", "fd00::2"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_a_file_from_notepad_reads_like_a_clean_one(config, encoding, ending):
    config.write_bytes(TOML.replace("\n", ending).encode(encoding))
    assert gather({}, config).keywords == VALUES


@pytest.mark.parametrize(
    ("octets", "complaint"),
    [
        (b"max_mastr = 3", r"'max_mastr' \(did you mean 'max_master'\?\) \(from .*node.toml\)"),
        (b"mac = 200", r"mac=200: .* 0 to 127.*\(from .*node.toml\)"),
        (b"\nmac = auto", r"node.toml: .*line 2.*: mac = auto"),
        (b"max_master = 3\nmax-master = 4", "max-master is given twice"),
        (b"capture = 'B\xfcro.pcapng'", "capture is not in UTF-8"),
        (b"[border]\nbaud = 9600", r"baud is a node's setting; put it above \[border\]"),
        (b"[router]\nbaud = 9600", r"baud is a node's setting; put it above \[router\]"),
        (b"[boarder]\ntun = 'x'", r"did you mean \[border\]"),
        (b"baud = 38.4k", r"baud = 38.4k \(text goes in quotes\)"),
        (b"secret = 0badc0de", r"secret = \.\.\. "),
        (b"mac = " + b"[" * 5000, "is not a file of settings"),
        (b"\x7fELF\0\0\0\1", "is not a TOML file"),
    ],
)
def test_a_wrong_file_is_explained(config, octets, complaint):
    config.write_bytes(octets)
    with pytest.raises(SettingsError, match=complaint):
        gather({}, config)


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("AIOLOBAC_BUAD", "9600", r"did you mean AIOLOBAC_BAUD\?"),
        ("AIOLOBAC_BAUD", "1200", r"\(from AIOLOBAC_BAUD\)"),
        ("AIOLOBAC_CONTEXTS", "aaaa::/64", "not of the form ID=PREFIX"),
    ],
)
def test_a_wrong_variable_is_named(monkeypatch, name, value, complaint):
    monkeypatch.setenv(name, value)
    with pytest.raises(SettingsError, match=complaint):
        gather({}, None)


def test_a_variable_that_is_nothing_like_a_setting_is_only_mentioned(monkeypatch):
    monkeypatch.setenv("AIOLOBAC_XYZZY", "1")
    assert gather({}, None).keywords == {}
    assert gather({}, None).unknown_variables == ["AIOLOBAC_XYZZY"]


@pytest.mark.parametrize("value", ['"38400"', "'38400'", ' "38,400" ', "\u201c38.4k\u201d"])
def test_a_variable_in_quotes(monkeypatch, config, value):
    monkeypatch.setenv("AIOLOBAC_CONFIG", f'"{config}"')
    monkeypatch.setenv("AIOLOBAC_BAUD", value)
    monkeypatch.setenv("AIOLOBAC_MAC", '""')
    monkeypatch.setenv("AIOLOBAC_CAPTURE", '"my trunk.pcapng"')
    settings = Settings.parse(gather({}, None).keywords)
    assert (settings.mac, settings.baud, settings.capture.name) == (3, 38400, "my trunk.pcapng")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_a_file_pasted_from_a_web_page(config, encoding):
    pasted = f"```toml\n{TOML}```".replace(" ", "\xa0\xa0").replace("mac", "MAC")
    config.write_bytes(pasted.encode(encoding))
    assert gather({}, config).keywords == VALUES


def test_only_what_is_outside_strings_is_mended(config):
    config.write_text("capture\u200b = 'a\xa0\u201cb\u201d' # it's\niid = \u201cmac\u201d", "utf-8")
    assert gather({}, config).keywords == {"capture": "a\xa0\u201cb\u201d", "iid": "mac"}


def test_a_client_does_not_take_a_standing_nodes_part(config, monkeypatch):
    config.write_text('mac = 1\ncapture = "service.pcapng"\n[router]\nredirects = false')
    assert gather({}, config).keywords.keys() == {"mac", "capture", "router"}
    monkeypatch.setenv("AIOLOBAC_ROUTER", "fd00:b::/64")
    assert gather({}, config, client=True).keywords == {"mac": 1}
    assert gather({"capture": "mine"}, config, client=True).keywords["capture"] == "mine"


def test_the_border_table_is_no_setting_of_the_node(config):
    config.write_text('mac = 1\n[border]\ntun = "lobac0"')
    gathered = gather({}, config)
    assert (gathered.keywords, gathered.tables["border"]) == ({"mac": 1}, {"tun": "lobac0"})
