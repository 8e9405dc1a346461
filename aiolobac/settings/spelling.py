"""Reads numbers, rates, times and sizes as people type them, or raises `ValueError`."""

import math
import re
from collections.abc import Mapping

_GROUPED = r"[1-9][0-9]{0,2}(?:[,_' ][0-9]{3})+"
_QUANTITY = re.compile(
    rf"(?P<sign>[-+]?)(?:(?P<grouped>{_GROUPED})|(?P<plain>[0-9]*[.,]?[0-9]+|[0-9]+\.))"
    r"(?P<exponent>e[-+]?[0-9]{1,2})? ?(?P<unit>[^0-9 ]*)"
)
_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019", "\u201e\u201c")
_RATE_UNITS = {
    prefix + unit: factor
    for prefix, factor in (("", 1), ("k", 1000))
    for unit in ("", "b", "bd", "baud", "bps", "b/s", "bit", "bit/s", "bits/s")
}
_TIME_UNITS = {
    unit: factor
    for units, factor in (
        (("us", "\u00b5s", "\u03bcs"), 1e-6),
        (("ms", "msec"), 1e-3),
        (("", "s", "sec", "secs", "second", "seconds"), 1),
        (("m", "min", "mins", "minute", "minutes"), 60),
        (("h", "hr", "hrs", "hour", "hours"), 3600),
        (("d", "day", "days"), 86400),
    )
    for unit in units
}
_SIZE_UNITS = dict.fromkeys(("", "b", "byte", "bytes", "octet", "octets"), 1) | {
    prefix + unit: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for unit, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}


def unquoted(text: str) -> str:
    """Strip blanks and quotes, which Docker and Windows's `set` leave in a variable."""
    text = text.strip()
    is_quoted = len(text) > 1 and text[0] + text[-1] in _QUOTES and text[-1] not in text[1:-1]
    return text[1:-1].strip() if is_quoted else text


def unbracketed(text: str) -> str:
    """An IPv6 address or prefix, without the brackets that it has in a URL."""
    return re.sub(r"^\[([^]]*)\](/[0-9]+)?$", r"\1\2", "".join(unquoted(text).split()))


def integer(text: str) -> int:
    """`34`, `034`, `0x22` or `1,500`."""
    text = _plain(text)
    if re.fullmatch(_GROUPED, text):
        text = re.sub(r"\D", "", text)
    try:
        return int(text, 16 if text.lstrip("+-").startswith("0x") else 10)
    except ValueError:
        raise ValueError("must be a whole number") from None


def real(text: str) -> float:
    """`21.5`, `21,5` or `-1e3`."""
    text = _plain(text)
    _refuse_ambiguous(text)
    return _quantity(text, {"": 1}, "must be a number")


def rate(text: str) -> int:
    """Bits a second: `38400`, `38,400`, `38.400`, `38.4k`, `38k4` or `38400 baud`."""
    text = re.sub(r"^([0-9]+)k([0-9])$", r"\1.\2k", _plain(text))
    text = re.sub(r"^([0-9]+)\.([0-9]{3})(?= ?b|$)", r"\1\2", text)
    complaint = "must be a bit rate, such as 38400 or 38.4k"
    return _whole(_quantity(text, _RATE_UNITS, complaint), text, complaint)


def seconds(text: str) -> float:
    """`5`, `0.5`, `5s`, `35ms`, `2 min` or `1h30m`."""
    text, complaint = _plain(text), "must be a time, such as 5, 5s, 200ms or 2min"
    _refuse_ambiguous(text)
    parts = [text]
    if re.fullmatch(r"(?:[0-9]+ ?[dhms][a-z]* ?){2,4}", text):
        parts = re.findall(r"[0-9]+ ?[a-z]+", text)
    return round(sum(_quantity(part, _TIME_UNITS, complaint) for part in parts), 9)


def octets(text: str) -> int:
    """`4096`, `0x1000`, `64k`, `100MB` or `1.5 GiB`."""
    text, complaint = _plain(text), "must be a size, such as 4096, 64kB or 100MiB"
    if text.startswith("0x"):
        return integer(text)
    if re.search("[kmgt]i?b?$", text):
        _refuse_ambiguous(text)
    return _whole(_quantity(text, _SIZE_UNITS, complaint), text, complaint)


def _plain(text: str) -> str:
    return " ".join(unquoted(text).lower().replace("\N{MINUS SIGN}", "-").split())


def _refuse_ambiguous(text: str) -> None:
    if re.match(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}(?![0-9,])", text):
        raise ValueError("could be a fraction or thousands; write it without the comma")


def _quantity(text: str, units: Mapping[str, float], complaint: str) -> float:
    match = _QUANTITY.fullmatch(text)
    if match is None or match["unit"] not in units:
        raise ValueError(complaint)
    digits = re.sub(r"\D", "", match["grouped"] or "") or match["plain"].replace(",", ".")
    value = float(match["sign"] + digits + (match["exponent"] or "")) * units[match["unit"]]
    if math.isinf(value):
        raise ValueError("is too large")
    return value


def _whole(value: float, text: str, complaint: str) -> int:
    """Accept a fraction only if it comes from a unit, as in `1.3 KiB`, and round it."""
    if not value.is_integer() and not re.search(r"[0-9] ?[kmgt]", text):
        raise ValueError(complaint)
    return round(value)
