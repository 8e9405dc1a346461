import subprocess
from ipaddress import IPv6Address, IPv6Network

import pytest

from aiolobac.ipv6.wire import nd, options
from aiolobac.ipv6.wire.icmp import Echo, ErrorMessage
from aiolobac.lowpan.context import Context
from tests.capture.samples import (
    FRAMES,
    PACKET,
    START,
    STREAM,
    TOKEN,
    icmp_packet,
    ipv6_frame,
    pcap,
    telnet,
    udp_packet,
    wire,
)
from tests.support import needs

PREFIX = IPv6Network("fd00:b::/64")
GLOBAL = udp_packet(b"far", "fd00:b::1", "fd00:b::2")
COMPRESSED = ipv6_frame(GLOBAL, contexts={3: Context(PREFIX)})
ADVERTISEMENT = nd.RouterAdvertisement(
    1800, options=(options.ContextInformation(3, PREFIX, True, 600),)
)
RADIO_CAPTURES = [
    "TD_6LOWPAN_ND_01.pcap",
    "TD_6LOWPAN_ND_02.pcap",
    "TD_6LOWPAN_ND_04.pcap",
    "echo_req_and_reply_and_other_packets_with_openmote_sniffer.pcap",
    "single_zep_and_sixlo_frame.pcap",
    "wpan_802_15_4_LLT_195_6lowpan.pcap",
]


@pytest.fixture
def decode(cli, tmp_path):
    def run(octets, *arguments):
        (tmp_path / "input").write_bytes(octets)
        return cli("decode", tmp_path / "input", *arguments)

    return run


def tshark(path, *fields, only="frame"):
    command = [needs.program("tshark"), "-r", path, "-Y", only, "-T", "fields", "-Eoccurrence=l"]
    command += ["-o", "6lowpan.context0:fdaa:bb:cc:dd::/64", *(f"-e{field}" for field in fields)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [line.split("\t") for line in output.splitlines()]


@pytest.mark.parametrize(
    ("name", "count"), [("mstp_20090227094623.pcap", 666), ("BACnet-MSTP-SNAP-Mixed.pcap", 2258)]
)
def test_real_captures_decode_whole_and_as_tshark_reads_them(cli, name, count):
    path = needs.shared(f"captures/mstp/{name}")
    result = cli("decode", path, "--json")
    assert (result.code, len(result.objects)) == (0, count)
    assert all(frame["valid"] and frame["error"] is None for frame in result.objects)
    assert [[f["type"], f["src"], f["dst"], len(f["data"]) // 2] for f in result.objects] == [
        list(map(int, row))
        for row in tshark(
            path, "mstp.frame_type", "mstp.src", "mstp.dst", "mstp.len", only="mstp.frame_type"
        )
    ]
    assert "frames/s" in result.err


@pytest.mark.parametrize("name", RADIO_CAPTURES)
def test_radio_captures_give_the_packets_that_tshark_finds(cli, name):
    path = needs.shared(f"captures/ieee802154/{name}")
    result = cli("decode", path, "--json", "--context", "0=fdaa:bb:cc:dd::/64")
    packets = {f["number"]: bytes.fromhex(f["ipv6"]) for f in result.objects if f["ipv6"]}
    rows = tshark(path, "frame.number", "ipv6.src", "ipv6.dst", "frame.protocols", only="6lowpan")
    assert result.code == 0
    assert {n: (IPv6Address(p[8:24]), IPv6Address(p[24:40])) for n, p in packets.items()} == {
        int(number): (IPv6Address(source), IPv6Address(destination))
        for number, source, destination, protocols in rows
        if "6lowpan:ipv6" in protocols
    }


def test_the_rfc_example_pasted_with_its_page_breaks(decode):
    text = needs.shared("specs/rfc8163.txt").read_text()
    pasted = text[text.index("   Frame (547 bytes):") : text.index("   Decoded Data and CRC32K")]
    (frame,) = decode(pasted.encode(), "--json", "--context", "0=aaaa::/64").objects
    assert (frame["valid"], frame["type"], frame["src"], frame["dst"]) == (True, 34, 2, 1)
    assert len(frame["ipv6"]) == 2 * 558
    assert frame["summary"] == (
        "IPv6 aaaa::1 > aaaa::ff:fe00:1  ICMPv6 echo request, id 12005, seq 2, 510 octets"
    )


def test_json_has_one_object_for_each_frame_bad_ones_too(decode):
    bad_data, bad_header = FRAMES[3][:-1] + b"?", TOKEN[:-1] + b"?"
    result = decode(pcap([TOKEN, FRAMES[1], bad_data, bad_header, COMPRESSED]), "--json")
    fields = "valid", "type", "src", "dst", "ipv6", "error"
    assert [tuple(frame[name] for name in fields) for frame in result.objects] == [
        (True, 0, 1, 2, None, None),
        (True, 34, 1, 2, PACKET.hex(), None),
        (False, 6, 2, 255, None, "mstp_bad_data_crc"),
        (False, None, None, None, None, "mstp_bad_header_crc"),
        (True, 34, 1, 2, None, "iphc_unknown_context"),
    ]
    assert result.objects[1]["data"].endswith(b"hello, trunk".hex())
    assert result.objects[1]["time"] == START + 0.25
    assert result.code == 0


@pytest.mark.parametrize(
    ("arguments", "numbers"),
    [
        ([], [2, 4, 5]),
        (["--all"], [1, 2, 3, 4, 5, 6]),
        (["--all", "--station", "3"], [3]),
        (["--station", "0xff", "--station", "3"], [4]),
        (["--type", "0", "--type", "3"], [1, 5, 6]),
        (["--ipv6"], [2]),
        (["--udp", "7"], [2]),
        (["--udp", "8"], []),
        (["--errors"], []),
        (["--count", "2"], [2, 4]),
    ],
)
def test_filters(decode, arguments, numbers):
    lines = decode(STREAM, *arguments).out.splitlines()
    assert [int(line.split()[0]) for line in lines] == numbers


def test_a_pasted_token_is_shown(decode):
    assert decode(TOKEN.hex().encode()).out.split() == ["1", "1", ">", "2", "Token"]


def test_contexts_are_given_or_overheard(decode):
    assert "--context" in decode(COMPRESSED).out
    given = decode(COMPRESSED, "--json", "--context", "3=fd00:b::/64")
    overheard = decode(ipv6_frame(icmp_packet(ADVERTISEMENT), 255) + COMPRESSED, "--json")
    assert given.objects[-1]["ipv6"] == overheard.objects[-1]["ipv6"] == GLOBAL.hex()


def test_a_forwarded_advertisement_teaches_nothing(decode):
    forwarded = ipv6_frame(icmp_packet(ADVERTISEMENT, hop_limit=254), 255)
    assert decode(forwarded + COMPRESSED, "--json").objects[-1]["ipv6"] is None


TARGET = IPv6Address("fd00:b::5").packed
REFUSAL = options.AddressRegistration(bytes(8), 60, status=1)


@pytest.mark.parametrize(
    ("packet", "words"),
    [
        (PACKET, "fe80::ff:fe00:1 > fe80::ff:fe00:2  UDP 49152 > 7, 12 octets: 'hello, trunk'"),
        (udp_packet(bytes(range(40))), "40 octets: 000102030405060708090a0b0c0d0e0f..."),
        (PACKET[:-1] + b"!", "fe80::ff:fe00:1 > fe80::ff:fe00:2: bad UDP checksum"),
        (icmp_packet(Echo(9, 4, b"abc", reply=True)), "ICMPv6 echo reply, id 9, seq 4, 3 octets"),
        (icmp_packet(ErrorMessage(2, 0, 1280)), "ICMPv6 error: packet too big, MTU 1280"),
        (
            icmp_packet(ErrorMessage(1, 4, 0, GLOBAL)),
            "destination unreachable, port, for fd00:b::1 > fd00:b::2",
        ),
        (icmp_packet(ADVERTISEMENT), "advertisement, lifetime 1800 s, context 3=fd00:b::/64"),
        (
            icmp_packet(nd.NeighborAdvertisement(TARGET, options=(REFUSAL,))),
            "advertisement for fd00:b::5, registration for 60 s: duplicate address",
        ),
        (icmp_packet(nd.Redirect(TARGET, GLOBAL[8:24])), "ND redirect of fd00:b::1 to fd00:b::5"),
        (
            PACKET[:6] + b"\x2c" + PACKET[7:40] + bytes.fromhex("1100 0011 000000ab") + bytes(12),
            "fragment 0xab of udp, octets 16-28",
        ),
    ],
)
def test_lines_go_down_to_udp_icmp_and_nd(decode, packet, words):
    assert decode(ipv6_frame(packet)).out.rstrip().endswith(words)


def test_text_from_the_wire_stays_text(decode):
    hostile = b"\x1b[2J[red]x[/red] \x9b\r\n and so on"
    result = decode(ipv6_frame(udp_packet(hostile)) + wire(6, 2, 1, hostile))
    lines = result.out.splitlines()
    assert len(lines) == 2
    assert all(line.endswith(r"'\x1b[2J[red]x[/red] \x9b\r\n and so on'") for line in lines)


def test_the_draft_is_read_only_on_request(decode):
    frame = wire(10, 2, 1, b"\x41" + PACKET, draft=True)
    assert decode(frame, "--json", "--draft").objects[0]["ipv6"] == PACKET.hex()
    assert not decode(frame, "--json").objects[0]["valid"]


def test_a_truncated_file_gives_its_frames_and_then_the_place(decode):
    whole = pcap(FRAMES)
    result = decode(whole[:-3], "--json")
    assert (result.code, len(result.objects)) == (1, len(FRAMES) - 1)
    assert f"input: truncated at offset {len(whole) - 3}" in result.err.splitlines()[-1]


@pytest.mark.parametrize(
    ("octets", "complaint"),
    [
        (b"", "is empty"),
        (b"Dear diary,\n", "holds no MS/TP preamble (55 FF)"),
        (b"\x89PNG\0\0\0", "holds no MS/TP preamble (55 FF)"),
        (pcap([PACKET], link_type=101), "holds neither MS/TP nor IEEE 802.15.4 frames"),
    ],
)
def test_a_file_of_something_else_is_one_line(decode, octets, complaint):
    result = decode(octets)
    assert (result.code, result.out, result.err.count("\n")) == (1, "", 1)
    assert result.err.rstrip().endswith(complaint)


def test_a_capture_of_a_silent_trunk_is_no_error(decode):
    result = decode(pcap([]))
    assert (result.code, result.out) == (0, "")
    assert result.err.startswith("0 frames")


def test_written_pcapng_reads_back_and_shows_tshark_the_coap(decode, cli, tmp_path):
    request = udp_packet(b"\x40\x01\x12\x34\xb4temp", "fd00:b::1", "fd00:b::2", (49152, 5683))
    frames = [TOKEN, ipv6_frame(request, contexts={0: Context(PREFIX)}), TOKEN[:-1] + b"?"]
    context, output = ("--context", "0=fd00:b::/64"), tmp_path / "out.pcapng"
    original = decode(pcap(frames), "--json", "-w", output, *context)
    again = cli("decode", output, "--json")
    assert [frame["number"] for frame in again.objects] == [1, 2, 4]  # as in Wireshark
    assert [frame | {"number": 0} for frame in again.objects] == [
        frame | {"number": 0} for frame in original.objects
    ]
    assert "skipped" not in again.err
    assert tshark(output, "frame.interface_id", "ipv6.src", "coap.opt.uri_path", only="coap") == [
        ["1", "fd00:b::1", "temp"]
    ]


def test_the_input_is_never_overwritten(decode, tmp_path):
    assert decode(STREAM, "-w", tmp_path / "input").code == 2
    assert (tmp_path / "input").read_bytes() == STREAM


def decoded(cli, name, *arguments):
    result = cli("decode", needs.INPUTS / name, "--json", *arguments)
    assert result.code == 0
    return result


@pytest.mark.parametrize(
    ("name", "remark"),
    [
        ("remark-space.txt", "0 bad;"),
        ("header-payload-labels.txt", "0 bad;"),
        ("python-repr.txt", "0 bad;"),
        ("sigrok.txt", "0 bad;"),
        ("logic-analyser.csv", "0 bad, 1 text line skipped;"),
        ("no-55.txt", "the first octet (55) was missing from 4 frames"),
    ],
)
def test_a_conversation_in_the_forms_that_users_brought(cli, name, remark):
    result = decoded(cli, f"pastes/{name}")
    assert [(f["type"], f["valid"]) for f in result.objects] == [(n, True) for n in (0, 5, 6, 0)]
    times = [0.01432, 0.0203, 0.02784, 0.02992] if name.endswith(".csv") else [None] * 4
    assert [frame["time"] for frame in result.objects] == times
    assert remark in result.err


@pytest.mark.parametrize("name", ["terminal-banner.txt", "hexdump-words.txt"])
def test_a_banner_and_the_order_within_words_change_nothing(cli, name):
    clean = decoded(cli, "pastes/clean.txt").objects
    assert [frame["valid"] for frame in clean] == [True] * 4
    assert decoded(cli, f"pastes/{name}").objects == clean


@pytest.mark.parametrize(
    "arguments",
    ["fcs-not-captured.pcap", "tap.pcap", "frame.txt", "rssi-for-fcs.pcap --rssi-for-fcs"],
)
def test_one_datagram_as_each_sniffer_gives_it(cli, arguments):
    result = decoded(cli, *f"radio/{arguments}".split())
    (frame,) = result.objects
    assert "fe80::ff:fe00:1 > fe80::ff:fe00:2  UDP 40001 > 40002" in frame["summary"]
    assert (frame["error"], result.err.count("\n")) == (None, 1)


def test_signal_strength_in_place_of_the_fcs_is_suggested_and_never_assumed(cli, decode):
    result = decoded(cli, "radio/rssi-for-fcs.pcap")
    assert result.objects[0]["error"] == "wpan_bad_fcs"
    assert "give --rssi-for-fcs" in result.err
    good = bytes.fromhex((needs.INPUTS / "radio/frame.txt").read_text())
    assert "rssi" not in decode(pcap([good[:-2] + b"\xd0\xe4", good], 195)).err
    refused = decode(pcap([good[:-2] + b"\xd0\x64"], 195), "--json", "--rssi-for-fcs")
    assert refused.objects[0]["error"] == "wpan_bad_fcs"


def test_numbers_and_times_are_those_of_wireshark(cli):
    assert [frame["number"] for frame in decoded(cli, "trunks/frame-number.pcap").objects] == [2]
    line = cli("decode", needs.INPUTS / "trunks/time-rounding.pcap").out
    assert line.split()[1].endswith(":20.010")


@pytest.mark.parametrize(
    ("name", "snap", "code"),
    [("mstp_20090227094623.pcap", 20, 0), ("BACnet-MSTP-SNAP-Mixed.pcap", 20, 1)],
)
def test_a_snap_length_is_named_and_the_wire_not_blamed(cli, tmp_path, name, snap, code):
    whole, cut = needs.shared(f"captures/mstp/{name}"), tmp_path / "cut.pcapng"
    subprocess.run([needs.program("editcap"), "-s", str(snap), whole, cut], check=True)
    listed, scanned = cli("decode", cut), cli("scan", cut, "--json")
    for result in listed, scanned:
        assert (result.code, f"a snap length of {snap} octets" in result.err) == (code, True)
    assert "Bad frame" not in listed.out


def test_a_cut_frame_is_written_as_one(decode, cli, tmp_path):
    decode(pcap(FRAMES, snap=20), "-w", tmp_path / "out")
    assert "a snap length of 20 octets cut 3 packets" in cli("decode", tmp_path / "out").err


@pytest.mark.parametrize("form", [bytes, lambda octets: octets.hex(" ").encode()])
def test_telnet_mode_is_read_and_named(decode, form):
    result = decode(form(telnet(STREAM)), "--json")
    assert [bytes.fromhex(frame["octets"]) for frame in result.objects] == FRAMES
    assert "device server in telnet mode" in result.err


def test_scan_names_the_packing_and_judges_nothing(cli, tmp_path):
    (tmp_path / "trunk.lz4").write_bytes(b"\x04\x22\x4d\x18" + pcap(FRAMES))
    result = cli("scan", tmp_path / "trunk.lz4")
    assert (result.code, result.out) == (1, "")
    assert result.err.endswith("trunk.lz4: it is packed with lz4; unpack it first: lz4 -d FILE\n")
