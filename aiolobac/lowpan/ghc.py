"""The bytecode of generic header compression (RFC 7400 section 2)."""

import re

from aiolobac.base.drops import Dropped
from aiolobac.lowpan.reader import Reader

STOP = b"\x90"

_STATIC_DICTIONARY = bytes.fromhex("16fefd17fefd00010000000000010000")

_MAX_LITERAL = 95
_ZEROS, _EXTEND, _REFERENCE = 0b1000_0000, 0b1010_0000, 0b1100_0000
_ZERO_RUN = re.compile(b"\0{2,17}")
_ONE_CODE_REFERENCE = 9
"""The most octets that a backreference copies without extended arguments."""

_MAX_CANDIDATES = 8
_MISSES_PER_STRIDE = 16
"""After this many fruitless positions the search strides one octet further, so that
encrypted data costs little time."""


def compress(data: bytes, addresses: bytes) -> bytes:
    """Bytecode for `data`, in a packet with these source and destination `addresses`."""
    text = addresses + _STATIC_DICTIONARY + data
    code = bytearray()
    position = literal_start = len(text) - len(data)
    misses = 0
    while position < len(text) - 1:
        size, piece = _best_piece(text, position)
        if size:
            code += _literals(text[literal_start:position]) + piece
            position = literal_start = position + size
            misses = 0
        else:
            position += 1 + misses // _MISSES_PER_STRIDE
            misses += 1
    return bytes(code + _literals(text[literal_start:]))


def decompress(reader: Reader, addresses: bytes, limit: int, *, until_stop: bool = False) -> bytes:
    """At most `limit` octets: a payload, or with `until_stop` an extension header."""
    text = bytearray(addresses + _STATIC_DICTIONARY)
    start = len(text)
    extra_size = extra_gap = 0  # "na" and "sa"
    while until_stop or reader.remaining:
        code = reader.octet()
        if code <= _MAX_LITERAL:
            text += reader.take(code)
        elif code >= _REFERENCE:
            size = extra_size + (code >> 3 & 7) + 2
            end = len(text) - extra_gap - (code & 7)
            if end < size:
                raise Dropped("ghc_bad_reference")
            text += text[end - size : end]
            extra_size = extra_gap = 0
        elif code >= _EXTEND:
            extra_size += code >> 1 & 8
            extra_gap += (code & 15) << 3
        elif code & 0xF0 == _ZEROS:
            text += bytes((code & 15) + 2)
        elif code == STOP[0] and (until_stop or not reader.remaining):
            break
        else:
            raise Dropped("ghc_bad_code")
        if len(text) - start > limit:
            raise Dropped("lowpan_too_long")
    return bytes(text[start:])


def _best_piece(text: bytes, position: int) -> tuple[int, bytes]:
    """The code that saves most at `position`, and how many octets it yields; 0 if none saves."""
    best_size, best = 0, b""
    if zeros := _ZERO_RUN.match(text, position):
        best_size = zeros.end() - position
        best = bytes([_ZEROS | best_size - 2])
        if best_size > _ONE_CODE_REFERENCE:
            return best_size, best

    # Try the nearest match of each greater length, since distance costs octets too.
    size, room = 2, len(text) - position
    for _ in range(_MAX_CANDIDATES):
        start = text.rfind(text[position : position + size], 0, position)
        if start < 0 or size > room:
            break
        longest = min(room, position - start)  # A reference cannot overlap its own output.
        while size < longest and text[start + size] == text[position + size]:
            size += 1
        reference = _reference(size, gap=position - start - size)
        if size - len(reference) > best_size - len(best):
            best_size, best = size, reference
        size += 1
    return best_size, best


def _reference(size: int, gap: int) -> bytes:
    size_eights, size_rest = divmod(size - 2, 8)
    gap_eights, gap_rest = divmod(gap, 8)
    code = bytearray()
    while size_eights or gap_eights:
        size_step, gap_step = min(size_eights, 1), min(gap_eights, 15)
        code.append(_EXTEND | size_step << 4 | gap_step)
        size_eights -= size_step
        gap_eights -= gap_step
    code.append(_REFERENCE | size_rest << 3 | gap_rest)
    return bytes(code)


def _literals(data: bytes) -> bytes:
    runs = (data[start : start + _MAX_LITERAL] for start in range(0, len(data), _MAX_LITERAL))
    return b"".join(bytes([len(run)]) + run for run in runs)
