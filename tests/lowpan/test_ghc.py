from hypothesis import given
from hypothesis import strategies as st

from aiolobac.lowpan import ghc
from aiolobac.lowpan.reader import Reader
from tests.fuzz import fuzz_ghc
from tests.lowpan import strategies

ADDRESSES = bytes(range(32))


@given(st.lists(strategies.payloads | st.binary(min_size=90, max_size=130), max_size=5))
def test_round_trip_and_arbitrary_bytecode(pieces):
    fuzz_ghc.check(b"".join(pieces) * 2)


def test_a_reference_reaches_the_start_of_the_dictionary():
    assert ghc.decompress(Reader(b"\xa5\xc6", "truncated"), ADDRESSES, 2) == ADDRESSES[:2]


def test_repetition_behind_a_stretch_of_noise_is_still_found():
    noise = bytes(range(40, 240))
    assert len(ghc.compress(noise + bytes(1000), ADDRESSES)) < len(noise) + 80
