import re

import pytest

from tests.support import needs


def test_the_demo_shows_what_the_tools_read(cli, monkeypatch):
    pytest.importorskip("lakers")  # the newest Python may have no wheel of it
    monkeypatch.setenv("COLUMNS", "200")
    out = cli("demo").out
    assert "CoAP CON GET /temperature" in out
    assert out.count("]/temperature is ") == 4
    assert "/setpoint: 4.01 Unauthorized: this needs a trusted key" in out
    assert re.findall(r"\w+ has a key, and sets [\d.]+", out) == ["boss has a key, and sets 21.5."]
    assert "device,2002 object-name = 'Office'" in out
    assert re.search(r"3 +2003 +999 +Meeting room +0\.3 ms", out)
    assert "No fault found" in out


def test_the_picture_shows_devices():
    picture = (needs.PROJECT / "docs/scan.svg").read_text("utf-8").replace("&#160;", " ")
    assert "VAV north" in picture
    assert "both claim device 2003" in picture
