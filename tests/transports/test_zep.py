import asyncio
import socket
from binascii import crc_hqx
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aiolobac import PortError, SettingsError, open_lobac
from aiolobac.base.drops import Dropped
from aiolobac_transports.zep import MAX_HUB_PEERS
from aiolobac_transports.zep_codec import unwrap, wrap
from tests.fuzz import fuzz_zep
from tests.ieee802154.support import frame
from tests.lowpan import tshark
from tests.lowpan.support import echo, udp
from tests.support.stations import until

FRAME = frame("7a333a" + echo()[40:].hex())
RAW_IP = 101


def datagram(octets=FRAME, channel=26):
    return wrap(octets, channel=channel, device=1, sequence=1, unix_time=0)


def bound():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("127.0.0.1", 0))
    sock.setblocking(False)
    return sock


def free_ports(count):
    socks = [bound() for _ in range(count)]
    ports = [sock.getsockname()[1] for sock in socks]
    for sock in socks:
        sock.close()
    return ports


async def hear(sock):
    async with asyncio.timeout(20):
        return await asyncio.get_running_loop().sock_recvfrom(sock, 2000)


@given(st.sampled_from(fuzz_zep.seeds()), st.integers(0, 40), st.binary(max_size=3))
def test_arbitrary_datagrams(seed, position, noise):
    fuzz_zep.check(seed[:position] + noise + seed[position + len(noise) :])
    fuzz_zep.check(seed[:position])


def test_other_dialects_give_a_frame_with_a_true_fcs():
    version_1 = b"EX\1\x0b\0\1\0\xff" + bytes(7) + bytes([len(FRAME)]) + FRAME[:-2]
    assert unwrap(version_1 + b"\xc2\x80") == (11, FRAME)
    with pytest.raises(Dropped, match="wpan_bad_fcs"):
        unwrap(version_1 + b"\xc2\x7f")
    unreflected = FRAME[:-2] + crc_hqx(FRAME[:-2], 0).to_bytes(2, "little")
    assert unwrap(datagram(unreflected)) == (26, FRAME)
    assert unwrap(datagram(FRAME[:-2] + b"??")) == (26, FRAME[:-2] + b"??")
    assert unwrap(b"EX\2\2\0\0\0\1") is None


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("zep://", "must name a host"),
        ("zep://127.0.0.1/x", "must name a host"),
        ("zep://127.0.0.1:0", "the port must be"),
        ("zep://127.0.0.1:x", "Port"),
        ("zep://127.0.0.1?channel=27", "channel must be 0 to 26"),
        ("zep://127.0.0.1?local=", "local must be"),
        ("zep://127.0.0.1?hub=no", "hub takes no value"),
        ("zep://127.0.0.1?chanel=11", "unknown option 'chanel'"),
    ],
)
async def test_a_wrong_url_is_refused(url, cause):
    with pytest.raises(SettingsError, match=cause):
        async with open_lobac(url):
            pass


async def test_a_port_in_use_is_named():
    with bound() as sock, pytest.raises(PortError, match=r"zep://.*in use"):
        async with open_lobac(f"zep://127.0.0.1:{sock.getsockname()[1]}?hub"):
            pass


@pytest.mark.realtime
async def test_two_nodes_meet_directly():
    a, b = free_ports(2)
    async with (
        open_lobac(f"zep://127.0.0.1:{b}?local={a}") as one,
        open_lobac(f"zep://127.0.0.1:{a}?local={b}") as other,
    ):
        await one.ping(other.link_local, size=1232, timeout=20)


@pytest.mark.realtime
async def test_nodes_meet_through_a_hub_even_if_it_starts_late(caplog):
    url = f"zep://127.0.0.1:{free_ports(1)[0]}"
    async with open_lobac(url, router_discovery=False) as early:
        await until(lambda: "reach nobody" in caplog.text)
        async with open_lobac(f"{url}?hub") as hub, open_lobac(url) as late:
            for _ in range(100):
                with suppress(TimeoutError):
                    await late.ping(early.link_local, timeout=0.2)
                    break
            await late.ping(early.link_local, size=1232, timeout=20)
            await hub.ping(late.link_local, timeout=20)


@pytest.mark.realtime
async def test_a_hub_forgets_the_peer_that_is_silent_longest():
    address = "127.0.0.1", free_ports(1)[0]
    peers = [bound() for _ in range(MAX_HUB_PEERS + 1)]
    try:
        async with open_lobac("zep://{}:{}?hub".format(*address), router_discovery=False):
            for peer in peers:
                peer.sendto(b"EX\2\xff", address)
            peers[-1].sendto(datagram(), address)
            assert (await hear(peers[1]))[0] == datagram()
            with pytest.raises(BlockingIOError):
                peers[0].recv(2000)
    finally:
        for peer in peers:
            peer.close()


@pytest.mark.realtime
async def test_tshark_reads_our_answer_and_bad_datagrams_are_counted(tmp_path):
    with bound() as peer:
        url = f"zep://127.0.0.1:{peer.getsockname()[1]}?channel=11"
        async with open_lobac(url, short_address=2, router_discovery=False) as node:
            _, address = await hear(peer)
            for octets in b"junk", datagram()[:-1], datagram(), datagram(channel=11):
                peer.sendto(octets, address)
            answer, _ = await hear(peer)
            drops = node.statistics().drops
    assert drops == {"zep_bad_header": 1, "zep_bad_length": 1, "zep_other_channel": 1}
    path = tshark.write_capture(tmp_path / "zep.pcapng", [udp(answer, ports=(9, 17754))], RAW_IP)
    names = ["zep.version", "zep.channel_id", "wpan.fcs_ok", "icmpv6.type"]
    assert tshark.fields(path, [*names, "icmpv6.checksum.status"]) == [("2", "11", "1", "129", "1")]
