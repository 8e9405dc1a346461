"""What `decode` and `sniff` say of BACnet and CoAP, with tshark as the judge."""

import json
import re
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiolobac.analysis.contents import bacnet, coap
from aiolobac_apps.listing.decode import decode
from aiolobac_apps.listing.view import View
from aiolobac_apps.shell.options import STANDARD_STREAM
from tests.analysis.trunks import DATA, DEVICE, OBJECT_NAME, WHO_IS, ack, text
from tests.capture.samples import TOKEN, ipv6_frame, pcap, udp_packet, wire
from tests.support import needs

AI, AV = "0c00000001", "0c00800002"
LINES = {
    "01 20 ffff00 ff 1008": "Who-Is  (to all networks)",
    "0100 1008 0901 1905": "Who-Is devices 1 to 5",
    "0108 0005 01 0c 1000 c402015062 2201e0 9103 220104": (
        "I-Am device,86114, max APDU 480, no-segmentation, vendor 260  (from 5:12)"
    ),
    "0100 1007 3c 00414855": "Who-Has name 'AHU'",
    "0100 1007 3d07 01 0352 4281726f": "Who-Has name 'Büro'",  # in code page 850
    f"0100 30030c {AI} 194d 3e 7505 02 32394559 3f": "object-name = '温度'",  # in JIS X 0208
    "0100 1001 c402000009 c400000001 7400414855": "I-Have analog-input,1, of device,9, name 'AHU'",
    f"0124 0009 06 c0a80067bac0 ff 0005 03 0c {AI} 1955": (
        "ReadProperty request, invoke 3: analog-input,1 present-value  (to 9:192.168.0.103)"
    ),
    f"0100 30030c {AI} 1955 3e 443dcccccd 3f": (
        "ReadProperty ack, invoke 3: analog-input,1 present-value = 0.1"
    ),
    f"0100 30030c {AI} 1955 3e 447fc00000 3f": "analog-input,1 present-value = nan",
    f"0100 30030c {AI} 1975 3e 913e 3f": "analog-input,1 units = degrees-celsius",
    "0100 30030c 0c01000001 1955 3e 9101 3f": "binary-output,1 present-value = active",
    f"0100 30030c {AI} 196f 3e 820440 3f": "status-flags = B'0100'",
    f"0100 30030c {AI} 1951 3e 11 3f": "out-of-service = true",
    f"0100 30030c {AI} 1a1000 3e 31fb 3f": "analog-input,1 property 4096 = -5",
    "0100 30030c 0c20000001 1955 3e 9102 3f": "128,1 present-value = 2",
    "0100 30030c 0c02000001 1938 3e a47c010f01 3f": "device,1 local-date = 2024-1-15 mon",
    "0100 30030c 0c04400001 197b 3e 0e b408000000 00 0f 3f": "schedule = (a constructed value)",
    f"0104 0005040f {AV} 1955 3e 4441b40000 3f 4908": (
        "WriteProperty request, invoke 4: analog-value,2 present-value = 22.5 at priority 8"
    ),
    f"0104 0005040f {AV} 1955 3e 00 3f 4908": "present-value = null at priority 8",
    "0100 20040f": "WriteProperty ack, invoke 4",
    "0100 50040f 9102 9128": (
        "WriteProperty error, invoke 4: class property, code write-access-denied"
    ),
    f"0100 500410 0e 9101 911f 0f 1e {AV} 1955 1f": (
        "error, invoke 4: analog-value,2 present-value, class object, code unknown-object"
    ),
    f"0104 0005050e {AI} 1e 0955 094d 1f {AV} 1e 0957 1903 1f": (
        "ReadPropertyMultiple request, invoke 5: "
        "analog-input,1 present-value, object-name, analog-value,2 priority-array[3]"
    ),
    f"0100 30050e {AI} 1e 2955 4e 4441ac0000 4f 291c 5e 9102 9120 5f 1f": (
        "analog-input,1 present-value = 21.5, "
        "description failed (class property, code unknown-property)"
    ),
    f"0104 00050610 {AV} 1e 0955 2e 4441b40000 2f 3908 1f": (
        "WritePropertyMultiple request, invoke 6: analog-value,2 present-value = 22.5 at priority 8"
    ),
    "0104 00050705 0901 1c00000001 2900 393c": (
        "SubscribeCOV request, invoke 7: analog-input,1, lifetime 60 s"
    ),
    "0100 1002 0901 1c02000009 2c00000001 3900 4e 0955 2e 4441ac0000 2f 4f": (
        "UnconfirmedCOVNotification analog-input,1 present-value = 21.5, of device,9"
    ),
    "0104 00050814 0901 1c 00707764": "ReinitializeDevice request, invoke 8: warmstart",
    "0104 00050811 0905 1901": "DeviceCommunicationControl request, invoke 8: minutes 5, disable",
    "0100 1006 a47c010f01 b40c1e0000": "TimeSynchronization date 2024-1-15 mon, time 12:30:00.00",
    "0100 600909": "Reject, invoke 9: unrecognized-service",
    "0100 710904": "Abort, invoke 9: segmentation-not-supported",
    "0100 40090201": "Segment ack, invoke 9, segment 2",
    "0104 3c0900010c 0c02000002 194c 3e c400800000 c40080": (
        "ReadProperty ack, invoke 9, segment 0: device,2 object-list"
    ),
    "0104 380901010c 0001 3f": "ack, invoke 9, segment 1 (the last): 3 octets: 00013f",
    "0104 00050a63 0901": "Confirmed service 99 request, invoke 10: 2 octets: 0901",
    "0104 00050a0c 0c00": "ReadProperty request, invoke 10: malformed, 2 octets: 0c00",
    "0180 00": "Who-Is-Router-To-Network",
    "0180 01 0005 0009": "I-Am-Router-To-Network networks 5, 9",
    "0180 03 01 0009": "Reject-Message-To-Network network 9, reason no-route",
    "0180 13 0007 01": "Network-Number-Is network 7",
    "0180 80 0104 ff": "Network message 128 of vendor 260 1 octet: ff",
}


def plain(name):
    return re.sub("[^a-z0-9,]", "", name.lower())


def as_tshark_reads(path):
    """By number, each BACnet frame's invoke ID, and its services, objects and properties."""
    command = [needs.program("tshark"), "-r", path, "-Y", "mstp.frame_type && bacapp", "-V"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    frames = {}
    for number, tree in re.findall(r"^Frame (\d+):(.*?)(?=^Frame |\Z)", output, re.S | re.M):
        invoke_id, service, named = (
            re.search(pattern, tree)
            for pattern in (
                r"Invoke ID: (\d+)",
                r"Service Choice: ([\w-]+)",
                r"(?i)Object ?Identifier: (?:\(|)([\w-]+)[^,\n]*, (\d+)",
            )
        )
        name = re.search(r"Property Identifier: ([\w-]+)", tree)
        frames[int(number)] = (
            invoke_id and int(invoke_id[1]),
            service and plain(service[1]),
            named and plain(f"{named[1]},{named[2]}"),
            name and plain(name[1]),
        )
    return frames


def as_we_read(result):
    return {
        frame["number"]: (
            message["invoke_id"],
            *(message[key] and plain(message[key]) for key in ("service", "object", "property")),
        )
        for frame in result.objects
        if (message := frame["bacnet"]) and message["pdu"] != "network"
    }


@pytest.mark.parametrize(
    ("name", "count", "numbers"),
    [
        ("mstp_20090227094623.pcap", 403, {(12, 2), (27, 27)}),
        ("BACnet-MSTP-SNAP-Mixed.pcap", 69, {(114, 86114), (1, 4194303)}),
    ],
)
def test_real_captures_agree_with_tshark_on_every_frame(cli, name, count, numbers):
    path = needs.shared(f"captures/mstp/{name}")
    listed, theirs = cli("decode", path, "--json"), as_tshark_reads(path)
    assert (as_we_read(listed), len(theirs)) == (theirs, count)
    speakers = {f["number"]: f["src"] for f in listed.objects if f["type"] == DATA}
    said = {
        (speakers[number], int(named.removeprefix("device,")))
        for number, (_, _, named, _) in theirs.items()
        if number in speakers and named
    }
    (report,) = cli("scan", path, "--json").objects
    assert {(device["mac"], device["device"]) for device in report["devices"]} == said == numbers


@pytest.mark.parametrize(("npdu", "line"), LINES.items())
def test_a_bacnet_message_in_a_line(npdu, line):
    message = bacnet.read(bytes.fromhex(npdu))
    assert message.summary.endswith(line)
    json.dumps(message.as_data(), allow_nan=False)


def test_tshark_reads_those_messages_alike(on_file, tmp_path):
    odd = "segment|service 99|malformed|property 4096|128,1"  # tshark words or reassembles these
    npdus = [bytes.fromhex(npdu) for npdu, line in LINES.items() if not re.search(odd, line)]
    ours = as_we_read(on_file("decode", pcap([wire(DATA, 2, 1, n) for n in npdus]), "--json"))
    theirs = as_tshark_reads(tmp_path / "input")
    # Where a device signs its message, tshark gives the device first, and we the object.
    signed = {n for n, (_, service, *_) in theirs.items() if service and "ihave" in service}
    assert len(ours) > 25
    assert {n: ours[n] for n in ours.keys() - signed} == {
        n: theirs[n] for n in theirs.keys() - signed
    }


def test_json_has_the_parts_of_a_message(on_file):
    npdu = bytes.fromhex(f"010c 0005 01 0c 0005040f {AV} 1955 3e 4441b40000 3f 4908")
    error = bytes.fromhex("0100 50040f 9102 9128")
    frames = wire(5, 2, 1, npdu) + wire(DATA, 1, 2, error) + TOKEN
    request, answer, token = on_file("decode", frames, "--json").objects
    assert (
        request["bacnet"].items()
        >= {
            "pdu": "confirmed-request",
            "service": "WriteProperty",
            "invoke_id": 4,
            "source": "5:12",
            "object": "analog-value,2",
            "property": "present-value",
            "value": 22.5,
            "priority": 8,
        }.items()
    )
    assert answer["bacnet"]["error_code"] == "write-access-denied"
    assert (token["bacnet"], token["coap"]) == (None, None)


def test_a_vendors_payload_is_not_taken_for_a_service(cli):
    result = cli("decode", needs.INPUTS / "trunks/no-token.pcap", "--json")
    assert [frame["bacnet"] for frame in result.objects] == [None] * 10
    assert result.objects[0]["summary"] == "BACnet Data Expecting Reply, 6 octets: 010301040101"


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("time-rounding", r" +1  \d\d:\d\d:20\.010 "),
        ("frame-number", " +2 "),
        ("oversize", r"(?s).* 2 > 1 .* 714 octets.* limit is 501; both CRCs are good"),
    ],
)
def test_the_listings_that_users_brought(cli, name, start):
    assert re.match(start, cli("decode", needs.INPUTS / "trunks" / f"{name}.pcap").out)


def test_a_name_stays_text(on_file):
    name = "\x1b[2J[red]Büro\u202e\r\n"
    frame = wire(DATA, 1, 2, ack(1, DEVICE, 5, OBJECT_NAME, text(name)))
    assert on_file("decode", frame).out.endswith(r"= '\x1b[2J[red]Büro\u202e\r\n'" + "\n")
    assert on_file("decode", frame, "--json").objects[0]["bacnet"]["value"] == name


def coap_frame(octets, ports=(49152, 5683)):
    return ipv6_frame(udp_packet(bytes.fromhex(octets), ports=ports))


@pytest.mark.parametrize(
    ("datagram", "line"),
    [
        (
            "41011234 ab 60 5474656d70 43753d43",
            "CoAP CON GET /temp?u=C, id 4660, token ab, observe 0",
        ),
        (
            "60451234 d10a08 ff32312e35",
            "CoAP ACK 2.05 Content, id 4660, response block 0 of more, 4 octets: '21.5'",
        ),
        ("50031234 b31b2f61", "CoAP NON PUT /%1B%2Fa, id 4660"),
        ("70001234", "CoAP RST Empty, id 4660"),
        ("40021234 920901 ff0102", "CoAP CON POST, id 4660, protected by OSCORE, 2 octets: 0102"),
        ("4001", "2 octets: 4001"),
        ("40011234 b1ff", "6 octets: 40011234b1ff"),
    ],
)
def test_a_coap_message_in_a_line(on_file, datagram, line):
    assert on_file("decode", coap_frame(datagram)).out.endswith(f"> 5683, {line}\n")


def test_coap_is_read_only_on_its_port(on_file):
    frames = coap_frame("60451234 ff41", (5683, 9)) + coap_frame("60451234 ff41", (8, 9))
    ours, other = on_file("decode", frames, "--json").objects
    assert (ours["coap"]["code"], ours["coap"]["payload"]) == ("2.05 Content", "41")
    assert other["coap"] is None


@settings(max_examples=200, deadline=None)
@given(st.sampled_from(sorted(LINES)), st.integers(0, 40), st.binary(max_size=6), st.booleans())
def test_damaged_contents_never_stop_the_listing(npdu, position, patch, cut):
    octets = bytes.fromhex(npdu)
    octets = octets[:position] + patch + (b"" if cut else octets[position + len(patch) :])
    for message in filter(None, (bacnet.read(octets), coap.read(b"\x40" + octets))):
        assert message.summary.isprintable()
        json.dumps(message.as_data(), allow_nan=False)


@pytest.mark.usefixtures("without_extras")
def test_without_the_extras_the_lines_are_plain_and_each_hint_comes_once(on_file):
    result = on_file("decode", (wire(DATA, 255, 1, WHO_IS) + coap_frame("70001234")) * 3)
    assert result.out.count("BACnet Data Not Expecting Reply, 8 octets: 0120ffff00ff1008") == 3
    assert result.out.count("> 5683, 4 octets: 70001234") == 3
    assert [result.err.count(f"'aiolobac[{extra}]'") for extra in ("bacnet", "coap")] == [1, 1]


@pytest.mark.usefixtures("without_extras")
def test_a_pipe_to_wireshark_needs_no_extra(capsysbinary, tmp_path):
    (tmp_path / "dump").write_bytes(wire(DATA, 255, 1, WHO_IS))
    decode(tmp_path / "dump", {}, View(write=STANDARD_STREAM))
    out, err = capsysbinary.readouterr()
    assert (WHO_IS in out, b"pip install" in err) == (True, False)


def test_the_extras_are_loaded_only_for_a_frame_that_needs_them(tmp_path):
    (tmp_path / "dump").write_bytes(TOKEN + ipv6_frame(udp_packet(b"hello")))
    script = (
        "import sys; from aiolobac_apps.main import main\n"
        "for command in 'decode', 'scan': main([command, sys.argv[1]])\n"
        "sys.exit(len({'bacpypes3', 'aiocoap'} & sys.modules.keys()))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "dump"], check=True)
