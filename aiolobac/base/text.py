"""Tells text from binary, and finds the encoding that an editor or shell gave it."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def text_encoding(head: bytes) -> str | None:
    """The encoding of a file of mostly ASCII that starts with `head`, or None if it is binary.

    A legacy code page passes as UTF-8, so decode with `errors="replace"`.
    """
    marked = [encoding for mark, encoding in _MARKS if head.startswith(mark)]
    for encoding in [*marked, "utf-8-sig", "utf-16-le", "utf-16-be"]:
        text = head.decode(encoding, errors="replace")
        # Every MS/TP header holds an octet below a tab: the high half of its length.
        if min(text, default="\t") >= "\t" and 2 * sum(map(str.isascii, text)) >= len(text):
            return encoding
    return None
