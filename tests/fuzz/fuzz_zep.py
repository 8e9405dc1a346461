"""Any datagram is dropped, or holds a frame that survives being wrapped again."""

from aiolobac.base.drops import Dropped
from aiolobac_transports.zep_codec import unwrap, wrap


def check(data: bytes) -> None:
    try:
        heard = unwrap(data)
    except Dropped:
        return
    if heard:
        assert 2 <= len(heard.frame) <= 127
        again = wrap(heard.frame, channel=heard.channel, device=1, sequence=1, unix_time=0)
        assert unwrap(again) == heard


def seeds() -> list[bytes]:
    return [
        wrap(b"\x02\x00\x6a\xe4\x79", channel=26, device=1, sequence=1, unix_time=0),
        b"EX\1\x0b\0\1\0\xff" + bytes(7) + b"\5\2\0\x6a\xc2\x80",
        b"EX\2\2\0\0\0\1",
    ]
