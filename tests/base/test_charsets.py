import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiolobac.base.charsets import decode_character_string


@pytest.mark.parametrize(
    ("octets", "text"),
    [
        ("00 42c3bc726f", "Büro"),
        ("00 42fc726f", "Büro"),
        ("01 0352 4281726f", "Büro"),  # code page 850
        ("01 04e3 c2e5edf2", "Вент"),  # 1251
        ("01 03a4 8b8b8b4389b79378", "給気温度"),  # 932
        ("01 03a8 cec2b6c8", "温度"),  # 936
        ("01 0025 c1c2", "AB"),  # 37
        ("01 6fbd a4", "€"),  # 28605, which is ISO 8859-15
        ("01 03a4 89b793", "温\\x93"),  # cut inside a character
        ("01 0001 42fc", "B\\xfc"),  # no such code page
        ("02 32394559", "温度"),
        ("02 b2b9c5d9 2031", "温度 1"),
        ("02 1b2442 32394559 1b2842 31", "温度1"),
        ("03 000000fc", "ü"),
        ("04 00fc 00", "ü\\x00"),
        ("05 fc", "ü"),
        ("06 41fc", "A\\xfc"),
        ("", ""),
    ],
)
def test_each_character_set(octets, text):
    assert decode_character_string(bytes.fromhex(octets)) == text


@given(st.integers(0, 6), st.binary(max_size=12))
def test_any_octets_give_text_that_can_be_written_out(character_set, data):
    text = decode_character_string(bytes([character_set]) + data)
    assert text.encode().decode() == text
