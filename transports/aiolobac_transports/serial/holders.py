"""Finds the process that has a POSIX port open. Locks are advisory, and most programs take none.

Linux shows the open files of our own user's processes, and to root those of all. Other holders
are seen only by their UUCP lock file, their `flock` or their TIOCEXCL.
"""
# ruff: noqa: PTH115, PTH116, PTH119, PTH208

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import suppress

assert sys.platform != "win32"

LOCK_DIRECTORIES = ("/run/lock", "/var/lock", "/run/lock/lockdev", "/var/spool/lock")
_WORKER = b"aiolobac.link.worker"


def find(path: str, *, locked: bool = False) -> str | None:
    """Describe the holder for an error message. `locked`: the kernel has just refused the port."""
    try:
        device = os.stat(path)
    except (OSError, ValueError):
        return None  # opening will say why
    ourselves = _program_of(os.getpid())
    if stat.S_ISCHR(device.st_mode):
        for process, is_creator in _processes_with(os.path.realpath(path), device):
            if _program_of(process) != ourselves:
                if not is_creator:
                    return _name(process)
            elif locked or not is_creator:
                return "this program, which has it open already: a port carries one node"
    for lock in _lock_files(path):
        if (owner := _owner_of(lock)) and owner != ourselves:
            return f"{_name(owner)}, by its lock file {lock}"
    if not locked:
        return None
    return "another process" if sys.platform == "linux" else "this program or another"


def _processes_with(name: str, device: os.stat_result) -> Iterator[tuple[int, bool]]:
    """Each process that has the device open, and whether that process created this pty.

    A pty's creator, such as socat, opens our end too, but only to keep the pty alive.
    """
    for process in filter(str.isdigit, _list("/proc")):
        holds, masters = False, []
        for fd in _list(f"/proc/{process}/fd"):
            link = f"/proc/{process}/fd/{fd}"
            with suppress(OSError):
                # By name first, since `stat` may hang on a file of a dead network mount.
                if (target := os.readlink(link)) == name:
                    holds |= _is_same(os.stat(link), device, name)
                elif target.endswith("/ptmx"):
                    masters.append(fd)
        if holds:
            yield int(process), any(_pty_of(process, fd) in (name, None) for fd in masters)


def _is_same(one: os.stat_result, other: os.stat_result, name: str) -> bool:
    """In a container, the same device has another inode, and the same name may be another pty."""
    if name.startswith("/dev/pts/"):
        return os.path.samestat(one, other)
    return one.st_rdev == other.st_rdev


def _pty_of(process: str, master: str) -> str | None:
    index = _read(f"/proc/{process}/fdinfo/{master}").partition(b"tty-index:")[2].split()
    return f"/dev/pts/{int(index[0])}" if index else None


def _lock_files(path: str) -> list[str]:
    """Programs name a lock after the path that they were given, whole or its last part."""
    names = []
    for alias in (os.path.realpath(path), path):
        names += [os.path.basename(alias), alias.removeprefix("/dev/").replace("/", "_")]
    return [f"{place}/LCK..{name}" for place in LOCK_DIRECTORIES for name in dict.fromkeys(names)]


def _owner_of(lock: str) -> int | None:
    """The living process that a lock file names, in text or as a binary number."""
    content = _read(lock)
    try:
        owner = int(content.split()[0])
    except (ValueError, IndexError):
        owner = int.from_bytes(content, sys.byteorder) if len(content) == 4 else 0
    try:
        if owner > 0:
            with suppress(PermissionError):  # another user's
                os.kill(owner, 0)
            return owner
    except (ProcessLookupError, OverflowError):
        pass
    return None


def _program_of(process: int) -> int:
    """The process itself, or for a MAC's worker the program that it serves."""
    if _WORKER in _read(f"/proc/{process}/cmdline").split(b"\0"):
        with suppress(IndexError):
            return int(_read(f"/proc/{process}/stat").rpartition(b")")[2].split()[1])
    return process


def _name(process: int) -> str:
    program = _program_of(process)
    command = _read(f"/proc/{program}/comm").decode(errors="replace").strip()
    known = f"{command}, " if command and command.isprintable() else ""
    return f"another process ({known}pid {program})"


def _list(directory: str) -> list[str]:
    with suppress(OSError):
        return os.listdir(directory)
    return []


def _read(path: str) -> bytes:
    with suppress(OSError):  # anybody may make a lock file, or a FIFO or a link in its place
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
        try:
            return os.read(fd, 4096)
        finally:
            os.close(fd)
    return b""
