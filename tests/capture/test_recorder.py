import errno
import io
import os
import stat
import sys
from ipaddress import IPv6Network
from pathlib import Path

import pytest

from aiolobac.capture.reader import CaptureReader
from aiolobac.capture.recorder import Recorder
from aiolobac.capture.records import decode_contexts
from aiolobac.lowpan.context import Context, ContextTable
from aiolobac.mstp.receiver import Receiver
from tests.capture.samples import FRAMES, START, TOKEN, ipv6_frame, read_octets, udp_packet
from tests.support import needs

PREFIX, OTHER = IPv6Network("fd00:b::/64"), IPv6Network("fd00:c::/64")
COMPRESSED = ipv6_frame(udp_packet(b"far", "fd00:b::1", "fd00:b::2"), contexts={3: Context(PREFIX)})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trunk.pcapng"


def add(recorder, frames):
    for frame in Receiver().feed(b"".join(frames)):
        recorder.record(START, frame)


def write(path, frames, **options):
    recorder = Recorder(path, {3: Context(PREFIX)}, **options)
    add(recorder, frames)
    recorder.close()


def contents(folder):
    return {path.name: read_octets(path.read_bytes()) for path in sorted(folder.iterdir())}


def test_earlier_captures_get_numbers_and_an_empty_file_does_not(path):
    path.touch()
    for frame in FRAMES[:3]:
        write(path, [frame])
    assert contents(path.parent) == {
        "trunk.00001.pcapng": [FRAMES[0]],
        "trunk.00002.pcapng": [FRAMES[1]],
        "trunk.pcapng": [FRAMES[2]],
    }


@pytest.mark.parametrize("max_size", [None, 300])
def test_a_second_writer_is_refused_under_any_name(path, max_size):
    first = Recorder(path, {}, max_size=max_size)
    add(first, FRAMES)
    before = contents(path.parent)
    link = path.with_name("link")
    if sys.platform == "win32":  # where a symbolic link takes a privilege, and Wine makes none
        link.hardlink_to(path)
    else:
        link.symlink_to(path)
    for name in path, link:
        with pytest.raises(OSError, match="in use: another capture is writing to it"):
            Recorder(name, {})
    first.close()
    link.unlink()
    assert contents(path.parent) == before


@pytest.mark.parametrize("max_size", [1, 500, 1000])
def test_rotation_loses_no_frame_and_keeps_to_the_size(path, max_size):
    write(path, FRAMES * 10, max_size=max_size)
    files = contents(path.parent)
    assert [frame for frames in files.values() for frame in frames] == FRAMES * 10
    for name, frames in files.items():
        assert len(frames) == 1 or (frames and path.with_name(name).stat().st_size <= max_size)
    assert len(files) > 3


@pytest.mark.parametrize("max_files", [1, 3])
def test_only_the_newest_files_stay_and_no_stranger_is_deleted(path, max_files):
    write(path.with_name("trunk.20261223.pcapng"), [TOKEN])
    path.write_bytes(TOKEN)  # no capture of ours
    write(path, FRAMES[:2], max_size=1, max_files=max_files)
    write(path, FRAMES[2:], max_size=1, max_files=max_files)
    files = contents(path.parent)
    assert files.pop("trunk.00001.pcapng") == files.pop("trunk.20261223.pcapng") == [TOKEN]
    assert list(files.values()) == [[frame] for frame in FRAMES[-max_files:]]


def test_each_file_notes_the_contexts_and_every_change(path):
    table = ContextTable({3: PREFIX})
    recorder = Recorder(path, table, max_size=1000)
    add(recorder, [COMPRESSED] * 9)
    table.set(3, Context(OTHER))
    add(recorder, [COMPRESSED] * 9)
    recorder.close()
    known = []
    for each in sorted(path.parent.iterdir()):
        reader = CaptureReader(io.BytesIO(each.read_bytes()))
        known += [reader.contexts for _ in reader]
    assert known == [{3: PREFIX}] * 9 + [{3: OTHER}] * 9
    assert len(contents(path.parent)) > 2


@pytest.mark.parametrize("text", ["16=::/0", "1", "1=2=3", "x=::/0", "1=::1/8"])
def test_a_comment_that_someone_has_edited_is_only_a_comment(text):
    assert decode_contexts(f"6LoWPAN contexts: {text}") is None


@needs.posix
def test_a_link_a_private_mode_and_the_folder_outlast_rotation(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    path.touch(0o600)
    Path("link").symlink_to(path.name)
    recorder = Recorder(Path("link"), {}, max_size=1, max_files=2)
    monkeypatch.chdir("/")
    add(recorder, FRAMES)
    recorder.close()
    assert contents(path.parent)["link"] == FRAMES[-1:]
    assert [stat.S_IMODE(each.stat().st_mode) for each in path.parent.iterdir()] == [0o600] * 3


@needs.posix
def test_a_pipe_is_written_as_it_is(path):
    os.mkfifo(path)
    with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        write(path, FRAMES, max_size=1, max_files=1)
        assert read_octets(pipe.read()) == FRAMES
    assert list(path.parent.iterdir()) == [path]


def test_a_capture_that_cannot_be_moved_is_left_whole(path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    write(path, FRAMES)
    monkeypatch.setattr(Path, "rename", refuse)
    with pytest.raises(OSError, match=r"cannot keep it as trunk\.00001\.pcapng: Permission"):
        Recorder(path, {})
    assert contents(path.parent) == {"trunk.pcapng": FRAMES}
