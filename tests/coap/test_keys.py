"""Key folders, and the commands that change them."""

import os
import shutil
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from aiolobac.coap import KeyFolderError
from aiolobac_apps.main import main

pytest.importorskip("lakers")  # the newest Python may have no wheel of it
from aiolobac.coap.keys import KeyFolder, PublicKey

# The private key is 1, so the public key is the base point of P-256 (SEC 2 section 2.4.2).
PRIVATE = '{"version": 1, "name": "boss", "key": "%064x"}\n' % 1  # noqa: UP031
BASE_POINT = "036b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296"
BOSS = "aiolobac-key-1 anvrpups4eweer7yxttoky5eidzhoa35qew6wm5a6sqtsroytdbjmll5 boss"


@pytest.fixture
def keys(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        assert main(["keys", *map(str, arguments)]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


@pytest.fixture
def room(tmp_path):
    return KeyFolder.create(tmp_path / "room", "room")


def test_a_stored_folder_keeps_its_meaning(tmp_path):
    (tmp_path / "private.json").touch(0o600)
    (tmp_path / "private.json").write_text(PRIVATE)
    (tmp_path / "trusted.txt").write_text(f"version 1\n{BOSS} read-only\n")
    folder = KeyFolder(tmp_path)
    assert (str(folder.public_key), folder.public_key.point.hex()) == (BOSS, BASE_POINT)
    assert folder.trusted["boss"].read_only
    # Both ends compute this for themselves, so a change would break every handshake.
    assert folder.public_key.encoded_credential.hex() == (
        f"a20264626f737308a101a501020244{BASE_POINT[2:10]}2001215820{BASE_POINT[2:]}225820"
        "4fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5"
    )


def test_the_commands(keys):
    keys("new", "keys/room-4", "--name", "room-4")
    keys("new", "keys/logger")
    (line,) = keys("show", "keys/logger").splitlines()
    keys("trust", "keys/room-4", line, "--read-only")
    keys("trust", "keys/room-4", *BOSS.split())
    assert [row.split()[:-1] for row in keys("list", "keys/room-4").splitlines()[1:]] == [
        ["boss", "read", "and", "write"],
        ["logger", "read", "only"],
    ]
    keys("revoke", "keys/room-4", "logger")
    assert "logger" not in keys("list", "keys/room-4")
    assert "trusts no key with the name logger" in keys("revoke", "keys/room-4", "logger", status=1)
    assert "is not a key folder" in keys("show", "keys", status=1)
    assert "is not a public key" in keys("trust", "keys/room-4", "keys/logger", status=1)
    assert "cannot be a name" in keys("new", "keys/4", status=2)
    assert "ends in .diag" in keys("export", "keys/room-4", "boss", "boss.json", status=2)


def test_a_private_key_is_secret_and_never_overwritten(keys, room, tmp_path):
    room.trust(BOSS)
    keys("export", room.path, "boss", "boss.diag")
    for path, again in (
        (room.path / "private.json", ("new", room.path)),
        (tmp_path / "boss.diag", ("export", room.path, "boss", "boss.diag")),
    ):
        before = path.read_bytes()
        assert "never overwritten" in keys(*again, status=1)
        assert path.read_bytes() == before
        assert os.name != "posix" or stat.S_IMODE(path.stat().st_mode) == 0o600
    if os.name == "posix":
        (room.path / "private.json").chmod(0o644)
        assert "chmod 600" in keys("show", room.path, status=1)


def test_a_name_and_a_key_belong_together(room, tmp_path):
    room.trust(BOSS)
    with pytest.raises(KeyFolderError, match="revoke that one before"):
        room.trust(KeyFolder.create(tmp_path / "second", "boss").public_key)
    with pytest.raises(KeyFolderError, match="each need a key of their own"):
        room.trust(PublicKey("chief", bytes.fromhex(BASE_POINT)))
    assert [str(key) for key in KeyFolder(room.path).trusted.values()] == [BOSS]


def test_any_changed_letter_is_noticed():
    for at in range(len(BOSS)):
        with pytest.raises(KeyFolderError):
            PublicKey.parse(BOSS[:at] + ("2" if BOSS[at] != "2" else "3") + BOSS[at + 1 :])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_list_that_was_edited_by_hand(room, encoding):
    text = f"# Büro\r\nversion 1\r\n\r\n {BOSS}\tRead-Only # the panel\r\n{BOSS}"
    (room.path / "trusted.txt").write_bytes(text.encode(encoding))
    assert room.reload()
    assert (room.trusted["boss"].read_only, room.problems) == (True, [])
    room.revoke("boss")
    assert room.trusted == {}


@pytest.mark.parametrize("suffix", [" readonly", " read only", ", read-only"])
def test_a_misspelt_limit_gives_no_rights(room, suffix):
    (room.path / "trusted.txt").write_text(f"version 1\n{BOSS}{suffix}\n")
    room.reload()
    assert room.trusted == {}
    assert "line 2" in room.problems[0]


def test_files_that_cannot_be_read_are_named_and_left_alone(room):
    listed, private = room.path / "trusted.txt", room.path / "private.json"
    listed.write_text(newer := f"version 2\n{BOSS}\n")
    with pytest.raises(KeyFolderError, match=r"trusted\.txt is of version 2"):
        room.trust(BOSS)
    assert (listed.read_text(), KeyFolder(room.path).trusted) == (newer, {})
    for text, message in (
        (PRIVATE.replace(": 1,", ": 2,"), "is of version 2"),
        (PRIVATE[:50], "is damaged"),
        (PRIVATE.replace('1"', '0"'), "is damaged"),
        ("[]", "is damaged"),
    ):
        private.write_text(text)
        with pytest.raises(KeyFolderError, match=message):
            KeyFolder(room.path)
    shutil.rmtree(room.path)
    room.reload()
    assert (room.trusted, len(room.problems)) == ({}, 1)


def test_changes_at_the_same_time_are_all_kept(room, tmp_path):
    others = [KeyFolder.create(tmp_path / name, name).public_key for name in "abcdef"]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda key: KeyFolder(room.path).trust(key), others))
    assert sorted(KeyFolder(room.path).trusted) == list("abcdef")


def test_a_change_is_made_while_a_server_reads_the_list(room):
    room.trust(BOSS)
    with (room.path / "trusted.txt").open() as reader, ThreadPoolExecutor() as pool:
        pool.submit(lambda: (time.sleep(0.2), reader.close()))
        room.trust(BOSS, read_only=True)
    assert KeyFolder(room.path).trusted["boss"].read_only


def test_exported_credentials_read_the_same_in_every_encoding(room, tmp_path):
    room.trust(BOSS)
    # This key's ID happens to be UTF-8 for text that is not ASCII.
    record = '{"version": 1, "name": "room-4", "key": "%064x"}' % 35  # noqa: UP031
    (room.path / "private.json").write_text(record)
    folder = KeyFolder(room.path)
    assert not folder.public_key.key_id.decode().isascii()
    folder.export(tmp_path / "boss.diag", "boss")
    assert (tmp_path / "boss.diag").read_bytes().isascii()
