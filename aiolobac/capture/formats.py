"""Recognises the capture formats of other programs, and names the command that converts each.

Read as raw octets or as text, such a file would look like a trunk full of noise.
"""

import re
import struct

from aiolobac.capture.pcap import PCAP_MAGICS

CONVERT = "editcap FILE NEW.pcapng"
# In these formats each packet has its own link type, so editcap must be told which to write.
_CONVERT_ETHERNET = "editcap -F pcap -T ether FILE NEW.pcap"
_CONVERT_MSTP = "editcap -F pcap -T bacnet-ms-tp FILE NEW.pcap"

_DATE = rb"[\xb2-\xf6]\x07[\x01-\x0c][\x01-\x1f][\x00-\x17][\x00-\x3b][\x00-\x3c]"
"""A year from 1970 to 2038 with the low octet first, then month, day, hour, minute and second."""
_FORMATS = (  # a name, a pattern for the start of the file, and the command
    ("5View", rb"\xaa\xaa\xaa\xaa\x20\0\0\0", CONVERT),
    ("AIX iptrace", rb"iptrace [12]\.0", _CONVERT_ETHERNET),
    ("Capsa", rb"cpse", CONVERT),
    ("Catapult DCT2000", rb"Session Transcript", CONVERT),
    ("CommView", rb"[^\x55]....(?<=\0)" + _DATE + rb"|\x55[^\xff]..\0" + _DATE, _CONVERT_ETHERNET),
    ("CommView NCFX", rb"..\0\0" + _DATE, _CONVERT_ETHERNET),
    ("Daintree SNA", rb"#Format=", CONVERT),
    ("EyeSDN", rb"EyeSDN", _CONVERT_MSTP),
    ("HP-UX nettl", rb"TR\0\x64\0\0\0\0|\0\0\0\x01\0\0\0\0\0\x07\xd0\0", _CONVERT_ETHERNET),
    ("K12 text", rb"\s*\+-{9}\+-{15}\+-{10}\+", _CONVERT_ETHERNET),
    ("LANalyzer", rb"[\x01\x07]\x10\x4c\0", CONVERT),
    ("modified pcap", rb"\x34\xcd\xb2\xa1|\xa1\xb2\xcd\x34", CONVERT),
    ("NetXray", rb"XCP\0|VL\0\0", CONVERT),
    ("Network Monitor", rb"GMBU|RTSS", CONVERT),
    ("Observer", rb"ObserverPktBuffer", CONVERT),
    ("OmniPeek", rb"\x7fver", CONVERT),
    ("RADCOM", rb"\x42..\x34\x12\x66\x22\x88", CONVERT),
    ("Sniffer", rb"TRSNIFF data", CONVERT),
    ("snoop", rb"snoop\0", CONVERT),
    ("Visual Networks", rb"\x05VNF", CONVERT),
)
_WRAPPED_FRAME = re.compile(rb"\xaa\xaa\x03\x00\x10\x90\x00\x01|\x45\x5a....EX[\x01-\x03]", re.S)
"""The start of a Cimetrics or a ZEP packet. It shows a capture in a format that has no magic."""
_PCAP_HEADER_SIZE, _RECORD_HEADER_SIZE = 24, 16


def other_format(head: bytes) -> str | None:
    """What to tell the user, if a file that starts with `head` is another program's capture."""
    if head[:4] in PCAP_MAGICS:
        # Old builds of tcpdump made each record's header longer, and kept the magic.
        sizes = [extra for extra in (0, 4, 8) if _is_chain_of_records(head, extra)]
        return _advice("an old tcpdump", CONVERT) if sizes and sizes[0] else None
    for name, start, command in _FORMATS:
        if re.match(start, head, re.S):
            return _advice(name, command)
    if len(_WRAPPED_FRAME.findall(head)) > 1:
        return _advice("another program", _CONVERT_ETHERNET)
    return None


def _advice(name: str, command: str) -> str:
    return f"it is a capture in the format of {name}; convert it first: {command}"


def _is_chain_of_records(head: bytes, extra: int) -> bool:
    """True if the first records are plausible, with `extra` more octets in each header."""
    order, _ = PCAP_MAGICS[head[:4]]
    position = _PCAP_HEADER_SIZE
    for _ in range(4):
        if position + _RECORD_HEADER_SIZE > len(head):
            return not extra or position == len(head)
        size, whole = struct.unpack_from(order + "8xII", head, position)
        if not 0 < size <= whole < 1 << 18:
            return False
        position += _RECORD_HEADER_SIZE + extra + size
    return True
