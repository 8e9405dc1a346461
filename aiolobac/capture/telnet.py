"""Undoes what a device server in telnet mode adds to the octets of a trunk (RFC 854).

It doubles each FF, and so breaks every preamble; and it puts commands between the data.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import chain

from aiolobac.mstp.frames import PREAMBLE, Frame
from aiolobac.mstp.receiver import Receiver

MAX_UNDECIDED = 1 << 13
"""The octets after which a dump without a good frame is taken as it is."""

_COMMAND = re.compile(
    rb"""\xff (?: (\xff)  # data
        | [\xfb-\xfe] .  # WILL, WONT, DO or DONT, and the option
        | \xfa (?:[^\xff]|\xff\xff){0,64}+ \xff\xf0  # a subnegotiation, as of RFC 2217
        | [\xf0-\xf9]
        | (?P<unfinished> (?: [\xfb-\xfe] | \xfa (?:[^\xff]|\xff\xff){0,64}+ \xff? )? \Z )
    )""",
    re.S | re.X,
)


class Telnet:
    def __init__(self) -> None:
        self._held = b""

    def feed(self, octets: bytes) -> bytes:
        """The data in the next octets, which may come in pieces of any size."""
        octets, self._held = self._held + octets, b""
        return _COMMAND.sub(self._data, octets)

    def _data(self, command: re.Match[bytes]) -> bytes:
        if command["unfinished"] is not None:
            self._held = command[0]
        return command[1] or b""


def is_telnet(octets: bytes) -> bool:
    """Whether these octets hold more good frames when they are read as telnet."""
    return PREAMBLE + b"\xff" in octets and _good(Telnet().feed(octets)) > _good(octets)


def detect(chunks: Iterable[bytes]) -> tuple[bool, Iterator[bytes]]:
    """Read up to the first good frame. Gives whether it is in telnet, and all of the data."""
    rest, head = iter(chunks), b""
    while len(head) < MAX_UNDECIDED and not (_good(head) or is_telnet(head)):
        if not (more := next(rest, b"")):
            break
        head += more
    whole = chain([head], rest)
    return (True, map(Telnet().feed, whole)) if is_telnet(head) else (False, whole)


def _good(octets: bytes) -> int:
    return sum(isinstance(frame, Frame) for frame in Receiver().feed(octets))
