"""The commissioning report of `scan --html`."""

import asyncio
from collections import Counter
from html.parser import HTMLParser

import pytest

from aiolobac_apps.scan.scanning import Outputs, scan_port
from aiolobac_apps.shell.exits import CommandError
from tests.analysis.trunks import DEVICE, OBJECT_NAME, VENDOR_NAME, Trunk, ack, i_am, read, text
from tests.capture.samples import TOKEN, pcap

HOSTILE = '<img src=x onerror="f()">[red]\x1b[2J'
SHOWN = HOSTILE.replace("\x1b", r"\x1b")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.source = path.read_text("utf-8")
        self.tags, self.attributes, self.texts = Counter(), [], []
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.attributes.append(dict(attributes))

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def plots(self):
        return [each["aria-label"] for each in self.attributes if each.get("role") == "img"]


@pytest.fixture
def trunk():
    trunk = Trunk()
    trunk.rotate(s2=i_am(7), s3=i_am(7))
    for name in OBJECT_NAME, VENDOR_NAME:
        trunk.ask(2, read(1, DEVICE, 7, name), ack(1, DEVICE, 7, name, text(HOSTILE)))
    trunk.rotate(50)
    return trunk


def test_the_report_has_findings_cures_stations_and_plots(on_file, trunk, tmp_path):
    result = on_file("scan", trunk, "--html", tmp_path / "r.html", "--json", "--check")
    page, (finding,) = Page(tmp_path / "r.html"), result.objects[0]["findings"]
    assert result.code == 1
    assert {"1 fault found", "Stations 2 and 3 both claim device 7.", finding["cure"]} <= {
        *page.texts
    }
    assert page.tags["tr"] == (1 + 3) + (1 + 2)
    assert page.plots == [
        "Token rotation over time",
        "Answer delay by station",
        "Reply time by station",
        "Use of the wire over time",
        "Use of the wire by station",
    ]
    assert "Station 2: 2.0 ms" not in page.texts  # without the rate, the token's own time counts
    on_file("scan", trunk, "--html", tmp_path / "r.html", "--baud", trunk.baud)
    assert "Station 2: 2.0 ms" in Page(tmp_path / "r.html").texts


def test_a_name_stays_text_and_nothing_is_fetched(on_file, trunk, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    result = on_file("scan", trunk, "--html", tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert result.out.count(SHOWN) == 2
    assert SHOWN in page.texts
    assert not {"script", "img", "link", "a", "iframe", "object"} & page.tags.keys()
    assert not {"src", "href", "onerror"} & {key for each in page.attributes for key in each}
    for words in "url(", "@import", "://", "\x1b":
        assert words not in page.source


@pytest.mark.parametrize("name", ["Boiler house, pump 2 VFD", "W" * 100, "空调机组"])
def test_long_names_push_no_column_off_the_terminal(on_file, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    trunk = Trunk()
    for which, words in (OBJECT_NAME, name), (VENDOR_NAME, "Acme Building Controls International"):
        trunk.ask(2, read(1, DEVICE, 7, which), ack(1, DEVICE, 7, which, text(words)))
    out = on_file("scan", trunk).out
    assert "Reply  At worst  Postponed" in out
    assert name in out or out.count("W") > len(name) == 100


@pytest.mark.parametrize("content", [pcap([]), pcap([TOKEN]), TOKEN * 9, pcap([b"?" * 9] * 4)])
def test_a_report_can_be_made_of_next_to_nothing(on_file, tmp_path, content):
    assert on_file("scan", content, "--html", tmp_path / "r.html").code == 0
    assert "Trunk" in Page(tmp_path / "r.html").texts


def test_the_report_of_a_week_is_no_larger_than_that_of_minutes(on_file, trunk, tmp_path):
    sizes = []
    for pause in 1, 4000:
        trunk.records.clear()
        for _ in range(150):
            trunk.rotate(after=pause)
            trunk.rotate(20)
        on_file("scan", trunk, "--html", tmp_path / "r.html")
        sizes.append(len(Page(tmp_path / "r.html").source))
    assert sizes[1] < 1.5 * sizes[0]
    assert "hours" in Page(tmp_path / "r.html").texts


@pytest.mark.parametrize(("name", "code"), [("input", 2), (".", 2), ("missing/r.html", 1)])
def test_a_bad_place_is_refused_before_the_scan(on_file, trunk, tmp_path, name, code):
    result = on_file("scan", trunk, "--html", tmp_path / name)
    assert (result.code, result.out, result.err.count("\n")) == (code, "", 1)
    assert (tmp_path / "input").read_bytes() == trunk.pcap()


async def test_a_watch_that_is_stopped_writes_its_report_and_checks(lobac_bus, tmp_path):
    outputs = Outputs(as_json=True, html=tmp_path / "r", check=True)
    scan = asyncio.create_task(scan_port(lobac_bus, {"baud": 9600}, outputs, watch=True))
    await asyncio.sleep(1.5)
    scan.cancel()
    with pytest.raises(CommandError, match="1 fault found: silent"):
        await scan
    assert "1 fault found" in Page(tmp_path / "r").texts
