"""Octets as the tools that people paste from would print them."""

import base64
import json
import textwrap
from itertools import starmap


def rows(octets, width=16):
    return [(at, octets[at : at + width]) for at in range(0, len(octets), width)]


def column(octets):
    return "".join(chr(octet) if 32 <= octet < 127 else "." for octet in octets)


def dump(row_format, width=16):
    def render(octets):
        return "\n".join(row_format(at, row) for at, row in rows(octets, width))

    return render


def listed(form, separator):
    return dump(lambda _, row: separator.join(form.format(octet) for octet in row))


def each(line_format, heading=""):
    """An octet a line."""
    return lambda octets: "\n".join([heading, *starmap(line_format, enumerate(octets))])


def swapped(octets):
    return " ".join(word[::-1].hex() for _, word in rows(octets, 2))


def c_string(octets):
    return "".join(chr(o) if bytes([o]).isalpha() else f"\\{o:o}" for o in octets)


STYLES = {
    "continuous": bytes.hex,
    "wrapped": dump(lambda _, row: row.hex(), 30),
    "spaces": lambda octets: octets.hex(" "),
    "upper case": listed("{:02X}", " "),
    "colons": lambda octets: octets.hex(":"),
    "dashes": listed("{:02X}", "-"),
    "commas": listed("{:02x}", ","),
    "tabs": listed("{:02x}", "\t"),
    "no-break spaces": listed("{:02x}", "\xa0"),
    "0x": listed("{:#04x}", ", "),
    "0X unpadded": listed("{:#X}", " "),
    "one 0x": lambda octets: "0x" + octets.hex(),
    "escapes": listed("\\x{:02x}", ""),
    "brackets": listed("[{:02X}]", ""),
    "h suffix": listed("{:02X}h", " "),
    "words": dump(lambda _, row: row.hex(" ", -2)),
    "serial monitor": dump(lambda _, row: f"[12:00:01.250] RX: {row.hex(' ')}", 5),
    "C array": lambda octets: (
        "static const unsigned char pkt1[] = {\n"
        + dump(lambda _, r: "".join(f"{o:#04x}, " for o in r) + f"/* {column(r)} */", 8)(octets)
        + "\n};\n"
    ),
    "C on one line": lambda octets: f"uint8_t f[] = {{{', '.join(map(hex, octets))}}};",
    "RFC": dump(lambda _, row: f"   {row.hex(' '):47}   {column(row)}"),
    "Wireshark": dump(lambda at, row: f"{at:04x}   {row.hex(' '):47}   {column(row)}"),
    "Wireshark's pane": dump(
        lambda at, r: (
            f"{at:04x}  {r[:8].hex(' '):23}  {r[8:].hex(' '):23}   {column(r[:8])} {column(r[8:])}"
        )
    ),
    "from the middle": dump(lambda at, row: f"{at + 0xFE0:04x}  {row.hex(' ')}"),
    "tcpdump": dump(lambda at, row: f"\t{at:#06x}:  {row.hex(' ', -2):39}  {column(row)}"),
    "HxD": lambda octets: (
        f"Offset(h) {bytes(range(16)).hex(' ').upper()}\n\n"
        + dump(lambda at, r: f"{at:08X}  {r.hex(' ').upper():47}  {latin(r)}")(octets)
    ),
    "PowerShell": lambda octets: (
        f"\n           Path: C:\\dump.bin\n\n           {bytes(range(16)).hex(' ').upper()}\n\n"
        + dump(lambda at, r: f"{at:08X}   {r.hex(' ').upper():47}  {latin(r)}")(octets)
    ),
    "xxd": dump(lambda at, row: f"{at:08x}: {row.hex(' ', -2):39}  {column(row)}"),
    "hexdump": dump(lambda at, row: f"{at:07x} {swapped(row.ljust(len(row) + 1 & ~1, bytes(1)))}"),
    "offsets like words": dump(lambda at, row: f"{at:04x} {row.hex(' ', -2)}"),
    "wrapped within an octet": lambda octets: "\n".join(textwrap.wrap(octets.hex(), 79)),
    "dots": dump(lambda _, row: f"[D][uart:114]: <<< {row.hex('.').upper()} ({len(row)})"),
    "0x without gaps": listed("{:#04x}", ""),
    "Basic": listed("&H{:02X}", ", "),
    "casts": listed("(byte) {:#04x}", ", "),
    "Arduino": each(lambda n, octet: f"18:52:27.{n % 1000:03} -> {octet:X}"),
    "ESP-IDF": dump(
        lambda at, r: f"I ({at + 312}) mstp: {at + 0x3FFB4280:#x}   {r.hex(' '):47}  |{column(r)}|"
    ),
    "counted": dump(lambda _, row: f"RX {len(row)} {row.hex(' ')}", 11),
    "Portmon": dump(
        lambda at, r: f"{at}\t0.00001\tx.exe\tIRP_MJ_READ\tSUCCESS\tLength {len(r)}: {r.hex(' ')}",
        7,
    ),
    "socat": dump(
        lambda at, row: (
            f"> 2026/03/01 12:00:01.{at:06}  length={len(row)} from={at} to={at + len(row) - 1}\n"
            f" {row.hex(' ')}"
        ),
        12,
    ),
    "sigrok": each(lambda _, octet: f"uart-1: {octet:02X}"),
    "sigrok with bits": each(
        lambda n, octet: "\n".join(
            f"{100 * n}-{100 * n + 9} uart-1: {text}"
            for text in ("Start bit", *f"{octet:08b}"[::-1], f"{octet:02X}", "Stop bit")
        )
    ),
    "Saleae": each(lambda n, octet: f"{n * 0.00026:.9f},{octet:#04x},,", "Time [s],Value,Parity"),
    "Saleae 2": each(
        lambda n, octet: f'"Async Serial","data",{n * 0.00026:g},0.000247,0x{octet:02X}',
        "name,type,start_time,duration,data",
    ),
    "spreadsheet": each(
        lambda n, octet: f"{n + 1};{n * 0.26:g};{octet};0".replace(".", ","),
        "Id;Time [ms];RX;Error",
    ),
    "Python": repr,
    "pyserial": dump(lambda _, row: f"didn't expect {bytearray(row)!r}", 3),
    "strace": dump(lambda _, row: f'read(3, "{c_string(row)}", 4096) = {len(row)}', 10),
    "JSON": lambda octets: json.dumps({"payload": octets.decode("latin-1")}),
    "Node": lambda octets: json.dumps({"type": "Buffer", "data": list(octets)}),
    "Java": lambda octets: str([octet - 2 * (octet & 0x80) for octet in octets]),
    "bits": listed("{:08b}", " "),
    "base64": lambda octets: base64.b64encode(octets).decode(),
    "Hercules": lambda octets: "".join(
        chr(octet) if bytes([octet]).isalnum() else f"{{{octet:02X}}}" for octet in octets
    ),
    "telnet": lambda octets: (b"\xff\xfb\x01" + octets.replace(b"\xff", b"\xff\xff")).hex(" "),
}


def latin(octets):
    return "".join(c if c.isprintable() else "." for c in octets.decode("latin-1"))
