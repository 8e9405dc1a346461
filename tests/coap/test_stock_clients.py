"""Other people's clients reach a secured device through the border router, in a namespace."""

import sys
from pathlib import Path

import pytest

from aiolobac.coap import open_coap
from aiolobac.testing import make_keys
from tests.border.test_border_router import open_trunk
from tests.coap.rooms import Value
from tests.support.namespace import AIOLOBAC, open_namespace

pytest.importorskip("lakers")  # the newest Python may have no wheel of it

pytestmark = pytest.mark.realtime


async def test_aiocoap_client_has_a_key_and_libcoap_has_none(tmp_path):
    keys, value, credentials = make_keys(tmp_path, "boss", "room"), Value(), tmp_path / "room.diag"
    async with (
        open_namespace() as linux,
        open_trunk(linux, tmp_path) as trunk,
        open_coap(trunk.node, {"/value": value}, keys=keys["room"]),
    ):
        base = f"coap://[{trunk.address}]"
        await linux.run(*AIOLOBAC, "keys", "export", keys["boss"], "room", credentials)
        stock = str(Path(sys.executable).with_name("aiocoap-client")), "--credentials", credentials
        await linux.run(*stock, "-m", "PUT", "--payload", "21.5", f"{base}/value")
        assert (await linux.run(*stock, f"{base}/value")).strip() == "21.5"

        assert 'ep="room"' in await linux.run("coap-client-notls", f"{base}/.well-known/core")
        for arguments in (), ("-m", "put", "-e", "30"), ("-s", 1):
            output = await linux.run("coap-client-notls", *arguments, f"{base}/value")
            assert "4.01 this needs a trusted key" in output
    assert value.calls == [("PUT", "boss"), ("GET", "boss")]
