"""`scan` names the cause, and blames no station for what another did, or for a bad capture."""

import asyncio
import json

import pytest

from aiolobac.bacnet import bind
from aiolobac_apps.scan.scanning import Outputs, scan_port
from aiolobac_apps.shell.exits import CommandError
from tests.analysis import scoring
from tests.analysis.trunks import Trunk, findings, i_am
from tests.bacnet.support import device
from tests.capture.samples import START, TOKEN
from tests.support import needs


@pytest.mark.parametrize("kind", scoring.FAULTS)
def test_each_staged_fault_is_named_first_and_nobody_else_is_blamed(kind):
    for seed in 2, 9:
        result = scoring.run(kind, seed)
        assert (result.right, result.blames_another) == (True, False), result.findings


def test_two_real_devices_at_one_address_explain_all_the_rest(cli):
    path = needs.INPUTS / "trunks/duplicate-mac.pcapng"
    (report,) = cli("scan", path, "--json").objects
    assert findings(report) == {"duplicate_address": [3]}
    effects = {effect["kind"]: effect for effect in report["findings"][0]["effects"]}
    assert effects.keys() >= {"noise", "station_lost", "token_lost"}
    assert effects["station_lost"]["affected"] == [5, 6, 7]
    assert not any(effect["stations"] for effect in effects.values())
    assert "As a result: The token no longer goes to stations 5-7" in cli("scan", path).out


def test_a_little_noise_does_not_hide_a_dead_station():
    site = scoring.Site(2)
    site.bus.bit_error_rate = 4e-5
    site.during(0.5, site.culprit.power_off)
    causes = {each.kind: each.stations for each in scoring.diagnose(site.scan())}
    assert (causes["noise"], causes["station_lost"]) == ((), (site.culprit.mac,))


@pytest.mark.parametrize("name", ["mstp_wtap.cap", "TA02_MST.cap"])
def test_a_real_broken_clock_is_advice(cli, name):
    result = cli("scan", needs.shared(f"captures/field/{name}"), "--json", "--check")
    (report,) = result.objects
    assert (result.code, report["findings"][0]["kind"]) == (0, "bad_clock")
    assert (report["tokens_lost"], report["rotation_ms"], report["date"]) == (0, None, None)


@pytest.mark.parametrize("step", [-3600, 3600])
def test_a_clock_that_is_set_once_is_no_finding(report_on, step):
    trunk = Trunk()
    trunk.rotate(20)
    trunk.time += step
    trunk.rotate(20)
    assert report_on(trunk)["findings"] == []


def test_a_file_of_no_known_format_is_no_fault_and_no_pass(on_file):
    result = on_file("scan", bytes(range(256)) * 4 + TOKEN[:7] + b"?", "--check")
    assert (result.code, "could not be judged" in result.out) == (1, True)
    assert ("fault" in result.out, "editcap" in result.out) == (False, True)


def test_the_report_says_who_where_and_when(on_file, tmp_path):
    trunk = Trunk()
    trunk.rotate(1000)
    trunk.rotate(s2=i_am(7), s3=i_am(7))
    announced = trunk.time
    trunk.rotate(1000)
    flags = "--site", "Mill <b>", "--panel", "P2", "--technician", "on call"
    (report,) = on_file("scan", trunk, *flags, "--json", "--html", tmp_path / "r.html").objects
    assert [report[key] for key in ("site", "panel", "technician")] == [*flags[1::2]]
    assert report["date"].startswith("2023-11-1")
    assert report["findings"][0]["last_seen"] == pytest.approx(START + announced, abs=0.1)
    for text in (tmp_path / "r.html").read_text("utf-8"), on_file("scan", trunk, *flags).out:
        assert text.index("2023-11-1") < text.index("Mill") < text.index("P2") < text.index("Seen")
    assert "Mill &lt;b&gt;" in (tmp_path / "r.html").read_text("utf-8")


@pytest.fixture
async def devices(lobac_node, stack):
    for mac in 1, 2:
        node = await lobac_node(mac, max_master=4, router_discovery=False)
        bind(app := device(mac), node)
        stack.callback(app.close)
    await node.wait_joined()


async def scan(bus, capsys, seconds, identify=False, **settings):
    settings["baud"] = bus.baud
    await scan_port(bus, settings, Outputs(as_json=True), seconds, identify=identify)
    return capsys.readouterr()


@pytest.mark.lobac(baud=9600)
@pytest.mark.usefixtures("devices")
async def test_identify_asks_for_names_and_is_a_visitor_to_another_scan(lobac_bus, capsys):
    watching = asyncio.create_task(scan(lobac_bus, capsys, 30))
    out, err = await scan(lobac_bus, capsys, 2, identify=True, mac=3, max_master=4)
    assert [(s["mac"], s["name"]) for s in json.loads(out)["stations"]] == [
        (1, "unit 1"),
        (2, "unit 2"),
    ]
    assert "This transmits" in err
    report = json.loads((await watching).out)
    assert (findings(report), findings(report, "advice")["visitor"]) == ({}, [3])


async def test_identify_sends_nothing_where_there_is_no_token(lobac_bus, capsys, frames):
    with pytest.raises(CommandError, match="sent nothing: The trunk is silent"):
        await scan(lobac_bus, capsys, 1, identify=True)
    assert (frames, findings(json.loads(capsys.readouterr().out))) == ([], {"silent": []})


def test_riots_link_layer_address_option_is_shown_rightly(on_file):
    frame = b"55ff22ff030018a9532e6e6f57d0562f7e54545451545456545454545450f277fd5e"
    assert "link address 3 (in RIOT's layout)" in on_file("decode", frame).out


def test_a_station_that_max_master_hides_is_not_listed_under_noise():
    site = scoring.Site(2)
    scoring.max_master(site)
    site.bus.bit_error_rate = 2e-4
    effects = {
        cause.kind: [mac for effect in cause.effects for mac in effect.affected]
        for cause in scoring.diagnose(site.scan())
    }
    hidden = site.stations[-1].mac
    assert (hidden in effects["max_master"], hidden in effects["noise"]) == (True, False)
