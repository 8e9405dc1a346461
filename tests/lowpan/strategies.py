"""Hypothesis strategies that reach every compressed form, and its edges."""

from ipaddress import IPv6Network

from hypothesis import strategies as st

from aiolobac.lowpan.context import Context
from tests.lowpan.support import extension, ipv6, packed

SOURCE_IID, DESTINATION_IID = packed("::ff:fe00:1")[8:], packed("::ff:fe00:2")[8:]

_PREFIXES = ["fe80::", "2001:db8::", "2001:db8:0:1::", "2001:db8:8000::", "::"]
_IIDS = ["::ff:fe00:1", "::ff:fe00:2", "::ff:fe00:1234", "::ff:fe01:1", "::1", "::a:b:c:d", "::"]
_GROUPS = """
    ff02::1 ff02::ff ff02::100 ff05::1 ff02::ff:ffff ff02::100:0 ff02::1:ff00:1 ff02::ff:ffff:ffff
    ff02::100:0:0 ff02:100::1 ff3e:40:2001:db8::7 ff3e:20:2001:db8::7 ff7e:140:2001:db8:0:1:0:7
""".split()  # noqa: SIM905
_UNICASTS = [packed(prefix)[:8] + packed(iid)[8:] for prefix in _PREFIXES for iid in _IIDS]

addresses = st.sampled_from(_UNICASTS) | st.sampled_from([packed(group) for group in _GROUPS])

_networks = st.builds(
    lambda address, length: IPv6Network((address, length), strict=False),
    st.sampled_from(_UNICASTS),
    st.sampled_from([64, 64, 0, 32, 33, 65, 96, 112, 120, 128]),
)
contexts = st.dictionaries(
    st.sampled_from([0, 1, 15]), st.builds(Context, _networks, st.sampled_from([True, True, False]))
)

payloads = st.lists(
    st.binary(max_size=12) | st.sampled_from([bytes(3), bytes(40), b"again", *_UNICASTS[:2]]),
    max_size=4,
).map(b"".join)

_ports = st.sampled_from([7, 5683, 0xEFFF, 0xF000, 0xF0AF, 0xF0B0, 0xF0BF, 0xF0C0, 0xF100])
_OPTIONS = [b"\0", b"\1\0", b"\1\2\0\0", b"\1\2\0\7", b"\5\2\0\0", b"\x1e\1\0", b"\1\4" + bytes(4)]


@st.composite
def _chain(draw, depth):
    """A Next Header value and all that follows it, sound or not."""
    kind = draw(st.sampled_from([17, 17, 58, 6, *([0, 43, 44, 60, 135, 41] if depth else [])]))
    if kind == 17:
        data = draw(payloads)
        length = 8 + len(data) + draw(st.sampled_from([0, 0, 0, 0, 1, -1]))
        fields = draw(_ports), draw(_ports), length, draw(st.sampled_from([0, 0x1234]))
        octets = b"".join(field.to_bytes(2) for field in fields) + data
    elif kind in (58, 6):
        octets = draw(payloads)
    elif kind == 41:
        octets = draw(packets(depth - 1))
    else:
        following, rest = draw(_chain(depth - 1))
        if kind == 44:
            start = draw(st.sampled_from([b"\0\0\0", b"\0\0\1", b"\0\0\x08", b"\6\0\0"]))
            octets = bytes([following]) + start + b"idid" + rest
        else:
            body = b"".join(draw(st.lists(st.sampled_from(_OPTIONS), min_size=1, max_size=4)))
            body += bytes(-(2 + len(body)) % 8 + draw(st.sampled_from([0, 0, 0, 256])))
            octets = extension(following, body) + rest
    return kind, octets[: draw(st.sampled_from([None] * 9 + [0, 7, -1]))]


@st.composite
def packets(draw, depth=3):
    return ipv6(
        *draw(_chain(depth)),
        draw(addresses),
        draw(addresses),
        hops=draw(st.sampled_from([64, 0, 1, 2, 255])),
        traffic=draw(st.sampled_from([0, 1, 0xB8, 0xFF])),
        flow=draw(st.sampled_from([0, 1, 0xFFFFF])),
    )
