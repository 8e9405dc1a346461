"""The stored key, on a medium that does not say that it is simulated."""

import asyncio
import errno
import json
import os
import re
import stat
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from aiolobac import SecretFileError, SettingsError, open_lobac
from aiolobac.link.transport import Connector
from aiolobac.settings.secret import SecretFile
from tests.support import needs


class RealPort(Connector):
    def __init__(self, segment):
        self._find = lambda name: getattr(segment, name)  # hidden, or this would be a wrapper

    def __getattr__(self, name):
        return self._find(name)

    async def connect(self, request, protocol):
        raise AssertionError("the link in use opens no port")


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    if sys.platform == "win32":  # which has no such variable
        monkeypatch.setattr(
            "aiolobac.settings.secret.user_state_path", lambda name, **_: tmp_path / name
        )
    return tmp_path / "aiolobac" / "secret.json"


async def address(segment, **settings):
    async with open_lobac(RealPort(segment), mac=2, control=False, **settings) as node:
        return await node.wait_address()


async def test_the_key_is_made_when_a_prefix_is_learned_and_keeps_the_address(segment, path):
    async with open_lobac(RealPort(segment), mac=2) as node:
        await asyncio.sleep(100)
        assert not path.parent.exists()
        await segment.router()
        first = await node.wait_address()
    assert list(path.parent.iterdir()) == [path]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 or sys.platform == "win32"
    record = json.loads(path.read_text())
    assert record["version"] == 1
    assert await address(segment) == await address(segment, secret=record["key"]) == first


async def test_settings_move_the_file_or_do_without_it(segment, path, tmp_path):
    await segment.router()
    moved = tmp_path / "deep" / "down" / "key"
    first = await address(segment, secret_file=moved)
    assert (await segment.host(2, secret_file=moved)).addresses[1] == first
    await address(segment, secret=bytes(16))
    await address(segment, iid="mac")
    await segment.host(3, secret_file=path)
    assert not path.parent.exists()


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\xff\x00garbage",
        b"[" * 4000,
        b"[]",
        b'{"version": 1}',
        b'{"version": 1, "key": "abcd"}',
        b'{"version": 1, "key": 5}',
        b'{"version": 2, "key": "%s"}' % (b"00" * 32),
    ],
    ids=lambda content: repr(content[:30]),
)
async def test_a_damaged_file_is_named_and_left_alone(segment, path, content):
    path.parent.mkdir()
    path.write_bytes(content)
    with pytest.raises(SecretFileError, match=re.escape(str(path))):
        await address(segment)
    assert path.read_bytes() == content


async def test_a_file_damaged_after_opening_is_left_alone_too(segment, path, caplog):
    async with open_lobac(RealPort(segment), mac=2) as node:
        path.parent.mkdir()
        path.write_text("garbage")
        await segment.router()
        await node.wait_address()
    assert f"{path} is damaged" in caplog.text
    assert path.read_text() == "garbage"


async def test_a_read_only_disk_costs_one_warning(segment, path, monkeypatch, caplog):
    def refuse(*arguments, **keywords):
        raise OSError(errno.EROFS, "Read-only file system")

    await segment.router()
    monkeypatch.setattr(os, "mkdir", refuse)
    await address(segment)
    (record,) = caplog.records
    assert record.levelname == "WARNING"
    assert str(path) in record.message


def test_a_disk_without_hard_links_keeps_the_key_too(path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    assert SecretFile(path).key() == SecretFile(path).stored


def test_nodes_that_start_together_agree(path):
    barrier = threading.Barrier(8)

    def start(_):
        file = SecretFile(path)
        barrier.wait()
        return file.key()

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(start, range(8))) == {SecretFile(path).stored}
    assert list(path.parent.iterdir()) == [path]


@needs.posix
async def test_a_user_with_no_home_directory(segment, tmp_path, monkeypatch, caplog):
    await segment.router()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pwd.getpwuid", {}.__getitem__)
    for name in "HOME", "XDG_STATE_HOME", "XDG_RUNTIME_DIR":
        monkeypatch.delenv(name, raising=False)
    assert len({await address(segment, secret_file="key.json") for _ in "12"}) == 1
    assert not caplog.records
    await address(segment)
    assert "no home directory" in caplog.text
    assert [each.name for each in tmp_path.iterdir()] == ["key.json"]
    with pytest.raises(SettingsError, match="no home directory"):
        await address(segment, secret_file="~/key.json")
