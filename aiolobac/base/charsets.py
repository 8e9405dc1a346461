"""Decodes the character sets of a BACnet character string (Clause 20.2.9)."""

from contextlib import suppress

UTF_8, CODE_PAGE, JIS_X_0208, UCS_4, UCS_2, LATIN_1 = range(6)

_CODECS = {
    # Many devices send Latin-1 as set 0, which once meant ASCII.
    UTF_8: ("utf-8", "latin-1"),
    UCS_4: ("utf-32-be",),
    UCS_2: ("utf-16-be",),
    LATIN_1: ("latin-1",),
}
# The code pages of IBM and Microsoft that Python does not know as "cp" and the number.
_CODE_PAGES = {
    942: "cp932", 943: "cp932", 954: "euc-jp", 970: "euc-kr", 1200: "utf-16-le",
    1201: "utf-16-be", 1208: "utf-8", 1363: "cp949", 1381: "gb2312", 1383: "gb2312", 1386: "gbk",
    10000: "mac-roman", 20127: "ascii", 20866: "koi8-r", 20932: "euc-jp", 20936: "gb2312",
    21866: "koi8-u", 50220: "iso2022-jp", 51932: "euc-jp", 51936: "gb2312", 51949: "euc-kr",
    54936: "gb18030",
} | {28590 + part: f"iso8859-{part}" for part in range(1, 16)}  # fmt: skip
_ESCAPE = 0x1B


def decode_character_string(contents: bytes) -> str:
    """The text of a character string, whose first octet names its character set.

    Octets that cannot be decoded are shown as escapes such as `\\xfc`, never as a wrong letter.
    """
    character_set, data = int.from_bytes(contents[:1]), contents[1:]
    codecs: tuple[str, ...] = _CODECS.get(character_set, ())
    if character_set == CODE_PAGE:
        page, data = int.from_bytes(data[:2]), data[2:]
        codecs = (_CODE_PAGES.get(page, f"cp{page:03}"),)
    elif character_set == JIS_X_0208:
        # Each character is two octets of 0x21 to 0x7E. EUC-JP is the same with the top bits set.
        with suppress(UnicodeDecodeError):
            if all(0x21 <= octet <= 0x7E for octet in data):
                return bytes(octet | 0x80 for octet in data).decode("euc-jp")
        codecs = ("iso2022-jp",) if _ESCAPE in data else ("euc-jp", "shift-jis")
    for codec in codecs:
        with suppress(UnicodeDecodeError, LookupError):
            return data.decode(codec)
    with suppress(LookupError):  # also raised if there is no codec at all
        return data.decode(codecs[0], "backslashreplace")
    return data.decode("ascii", "backslashreplace")
