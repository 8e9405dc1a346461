"""Any octets survive GHC, and as bytecode they are dropped or stay within the limit."""

from contextlib import suppress

from aiolobac.base.drops import Dropped
from aiolobac.lowpan import ghc
from aiolobac.lowpan.reader import Reader

ADDRESSES = bytes(range(32))


def check(data: bytes) -> None:
    code = ghc.compress(data, ADDRESSES)
    assert ghc.decompress(Reader(code, "truncated"), ADDRESSES, len(data)) == data
    for until_stop in False, True:
        with suppress(Dropped):
            reader = Reader(data, "truncated")
            assert len(ghc.decompress(reader, ADDRESSES, 1280, until_stop=until_stop)) <= 1280


def seeds() -> list[bytes]:
    return [bytes.fromhex("049b006bde82b4f090"), b"\x8f" * 80, ADDRESSES * 9, bytes(range(256)) * 2]
