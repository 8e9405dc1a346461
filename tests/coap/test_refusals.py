"""A server with keys counts each refusal under the reason that docs/security.md gives."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from aiocoap import POST, Message

from aiolobac.coap import NotTrusted, ResponseError, open_coap
from aiolobac.testing import make_keys
from tests.coap.rooms import SETTINGS, Value, address

pytest.importorskip("lakers")  # the newest Python may have no wheel of it
from aiolobac.coap.keys import KeyFolder

pytestmark = pytest.mark.lobac(skip_idle=True)

URI = f"coap://{address(4)}/value"


@pytest.fixture
def keys(tmp_path):
    return make_keys(tmp_path, "boss", "room", "logger", read_only=["logger"])


@pytest.fixture
async def connect(lobac_node, keys):
    """Gives a client with the named key, and checks what the server counts meanwhile."""
    server, node = await lobac_node(4, **SETTINGS), await lobac_node(1, **SETTINGS)

    @asynccontextmanager
    async def connect(name, *, counted):
        async with (
            open_coap(server, {"/value": Value()}, keys=keys["room"]),
            open_coap(node, keys=keys.get(name)) as client,
        ):
            await asyncio.sleep(3)
            yield client
        drops = server.statistics().drops
        assert {reason for reason in drops if reason.startswith("coap_")} == {counted}

    return connect


@pytest.mark.parametrize(("name", "reason"), [(None, "coap_no_key"), ("logger", "coap_read_only")])
async def test_a_client_that_may_not_write(connect, name, reason):
    async with connect(name, counted=reason) as client:
        with pytest.raises(ResponseError):
            await client.put(URI, b"35")


async def test_a_key_that_is_not_trusted(connect, keys):
    KeyFolder(keys["room"]).revoke("boss")
    async with connect("boss", counted="coap_untrusted_key") as client:
        with pytest.raises(NotTrusted):
            await client.get(URI)


async def test_a_session_that_the_server_does_not_have(connect):
    async with connect(None, counted="coap_no_session") as client:
        await client.request(Message(code=POST, uri=URI, oscore=b"\x09\x01\x07", payload=bytes(9)))


async def test_a_malformed_handshake(connect):
    uri = f"coap://{address(4)}/.well-known/edhoc"
    async with connect(None, counted="coap_not_verified") as client:
        await client.request(Message(code=POST, uri=uri, payload=b"\xf5\x03"))
