"""Puts link fragments together again (RFC 4944 section 5.3)."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.lowpan.dispatch import FragmentHeader
from aiolobac.lowpan.head import Head

REASSEMBLY_TIMEOUT = 60.0
MAX_REASSEMBLIES = 32


class _Key(NamedTuple):
    source: bytes
    destination: bytes
    datagram_size: int
    tag: int


@dataclass(slots=True)
class _Datagram:
    deadline: float
    head: Head | None = None
    pieces: dict[int, bytes] = field(default_factory=dict)
    """Uncompressed octets by offset. They never overlap."""


class Reassembler:
    """Holds at most `MAX_REASSEMBLIES` datagrams, and counts in `drops` each that it gives up."""

    def __init__(self, drops: DropCounter) -> None:
        self._drops = drops
        self._datagrams: dict[_Key, _Datagram] = {}  # Oldest first.

    def add(
        self,
        source: bytes,
        destination: bytes,
        header: FragmentHeader,
        content: Head | bytes,
        now: float,
    ) -> bytes | None:
        """Take a fragment, the first one decompressed, and give the packet if it is now whole."""
        piece = bytes(content.octets) if isinstance(content, Head) else content
        start, end = header.offset, header.offset + len(piece)
        if end > header.datagram_size:
            raise Dropped("lowpan_fragment_bad_offset")
        self.expire(now)

        key = _Key(source, destination, header.datagram_size, header.tag)
        datagram = self._datagrams.get(key) or self._begin(key, now)
        if datagram.pieces.get(start) == piece:
            raise Dropped("lowpan_fragment_duplicate")
        # Other octets in the same place mean that the tag is in use again, so that counts too.
        if any(at < end and start < at + len(held) for at, held in datagram.pieces.items()):
            self._abandon(key, "lowpan_fragment_overlap")
            datagram = self._begin(key, now)
        datagram.pieces[start] = piece
        if isinstance(content, Head):
            datagram.head = content

        if datagram.head is None or sum(map(len, datagram.pieces.values())) < key.datagram_size:
            return None
        del self._datagrams[key]
        later = (held for at, held in sorted(datagram.pieces.items()) if at)
        return datagram.head.complete(b"".join(later))

    def expire(self, now: float) -> None:
        for key in [key for key, held in self._datagrams.items() if held.deadline <= now]:
            self._abandon(key, "lowpan_reassembly_timeout")

    def _begin(self, key: _Key, now: float) -> _Datagram:
        if len(self._datagrams) == MAX_REASSEMBLIES:
            # The sender that holds most gives up its oldest, so one cannot crowd out the rest.
            held = Counter(other.source for other in self._datagrams)
            victim = max(self._datagrams, key=lambda other: held[other.source])
            self._abandon(victim, "lowpan_reassembly_evicted")
        datagram = self._datagrams[key] = _Datagram(now + REASSEMBLY_TIMEOUT)
        return datagram

    def _abandon(self, key: _Key, reason: str) -> None:
        del self._datagrams[key]
        self._drops[reason] += 1
