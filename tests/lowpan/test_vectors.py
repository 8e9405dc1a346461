"""Header compression against vectors made by others."""

import json

import pytest

from aiolobac.base.drops import Dropped
from aiolobac.lowpan import ghc
from aiolobac.lowpan.lobac import decode_msdu, encode_msdu
from aiolobac.lowpan.reader import Reader
from tests.lowpan.support import case_contexts
from tests.support.needs import VECTORS, vectors


@pytest.mark.parametrize("case", vectors("iphc_mstp.json"))
def test_iphc_over_mstp(case):
    link = case["src_mac"], case["dst_mac"], case_contexts(case)
    theirs = bytes.fromhex(case["compressed"])
    if case["direction"] == "must-reject":
        with pytest.raises(Dropped):
            decode_msdu(theirs, *link)
        return
    packet = bytes.fromhex(case["uncompressed"])
    assert decode_msdu(theirs, *link) == packet
    ours = encode_msdu(packet, *link)
    assert len(ours) <= len(theirs)
    assert decode_msdu(ours, *link) == packet


@pytest.mark.parametrize("case", vectors("ghc_rfc7400.json"))
def test_ghc_examples(case):
    addresses, payload = bytes.fromhex(case["ip_header"])[8:], bytes.fromhex(case["payload"])
    for code in bytes.fromhex(case["compressed"]), ghc.compress(payload, addresses):
        assert ghc.decompress(Reader(code, "truncated"), addresses, 1280) == payload


def test_our_ghc_is_within_a_tenth_of_the_examples():
    ours = theirs = 0
    for case in json.loads((VECTORS / "ghc_rfc7400.json").read_text()):
        addresses = bytes.fromhex(case["ip_header"])[8:]
        ours += len(ghc.compress(bytes.fromhex(case["payload"]), addresses))
        theirs += len(case["compressed"]) // 2
    assert 0 < ours <= 1.1 * theirs
