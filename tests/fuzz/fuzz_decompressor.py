"""Any MSDU is dropped, or gives a packet that survives being compressed again."""

from aiolobac.base.drops import Dropped
from aiolobac.lowpan.lobac import decode_msdu, encode_msdu
from tests.lowpan.support import table

CONTEXTS = table("2001:db8::/64", "2001:db8:1::/48", "2001:db8::a:b:c:0/112")


def check(data: bytes) -> None:
    try:
        packet = decode_msdu(data, 1, 2, CONTEXTS)
    except Dropped:
        return
    assert 40 <= len(packet) <= 1500
    for ghc in False, True:
        msdu = encode_msdu(packet, 1, 2, CONTEXTS, ghc=ghc)
        assert len(msdu) <= len(packet)
        assert decode_msdu(msdu, 1, 2, CONTEXTS) == packet


def seeds() -> list[bytes]:
    texts = [
        "7a33 3a 80000000",
        "60d6 12 6e0abcde 3a 3f 0000000000000001 0002 80000000",
        "7e7c 3e0000000007 f7 12 6869",
        "7e3b 01 e1 04 05020000 e7 00 f0 1633 1633 1234 6869",
        "7e33 ee 7e33 e5 06 0000 01020304 f3 12 1234",
        "7e33 df 04 9b006bde 82 b4 f0",
        "7e33 b1 02 1e0c 8a 90 d3 12 1234 8f c7",
    ]
    return [bytes.fromhex(text) for text in texts]
