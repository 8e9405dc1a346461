"""The listening socket and its file, and who may come in."""

import errno
import os
import socket
import stat
import struct
import sys
from contextlib import suppress
from pathlib import Path

from aiolobac.base.errors import SettingsError
from aiolobac.node.control import places
from aiolobac.node.control.protocol import ControlError

BACKLOG = 128
MAX_NODES_ON_A_PORT = 128
_SO_PEERGROUPS = 59  # Linux 4.13; Python has no name for it


class ListeningSocket:
    """Raises `OSError` or `ControlError` if it cannot be made."""

    def __init__(self, port: str, place: Path | None, group: int | None = None) -> None:
        places.check_platform()
        place = places.make_own_directory() if place is None else place.expanduser().absolute()
        self.path = _free_name(place, port) if place.is_dir() else place
        if not _vacate(self.path):
            raise ControlError(f"{self.path} is in use")
        self.sock = socket.socket(socket.AF_UNIX)
        try:
            self.sock.setblocking(False)
            self.sock.bind(os.fspath(self.path))
            # This is in time, since nobody can connect before `listen`.
            if group is not None:
                os.chown(self.path, -1, group)
            self.path.chmod(0o600 if group is None else 0o660)
            self._file = self.path.lstat()
            self.sock.listen(BACKLOG)
        except OSError as error:
            self.sock.close()
            raise ControlError(f"{self.path}: {error.strerror or error}") from None

    def close(self) -> None:
        with suppress(OSError):
            if os.path.samestat(self.path.lstat(), self._file):  # and not a successor's
                self.path.unlink()
        self.sock.close()


def find_group(share: bool | str) -> int | None:
    """The number of the group that the setting `share` names, if it names one."""
    if isinstance(share, bool):
        return None
    if sys.platform == "win32":
        raise SettingsError("share: this system has no Unix sockets, so no program can attach")
    import grp

    try:
        group = int(share) if share.isdecimal() else grp.getgrnam(share).gr_gid
    except KeyError:
        raise SettingsError(f"share: there is no group named {share!r}") from None
    if os.geteuid() != 0 and group not in (os.getegid(), *os.getgroups()):
        raise SettingsError(f"share: this program's user is not in the group {share}")
    return group


def is_trusted(peer: socket.socket, group: int | None = None) -> bool:
    """Whether the other end is our own user, root, or a member of `group`."""
    try:
        if sys.platform == "linux":
            credentials = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
            _, user, main_group = struct.unpack("iII", credentials)
            if group is not None and user not in (0, os.geteuid()):
                others = peer.getsockopt(socket.SOL_SOCKET, _SO_PEERGROUPS, 1024)
                return group == main_group or group in memoryview(others).cast("I")
        elif group is not None:
            return True  # the file's group and mode are the only guard here
        elif hasattr(socket, "LOCAL_PEERCRED"):  # macOS and FreeBSD: a struct xucred, at SOL_LOCAL
            _, user = struct.unpack_from("II", peer.getsockopt(0, socket.LOCAL_PEERCRED, 256))
        else:
            return True  # the file's mode is the only guard here
    except OSError:
        return False
    return user in (0, os.geteuid())


def _free_name(directory: Path, port: str) -> Path:
    for number in range(1, MAX_NODES_ON_A_PORT + 1):
        if _vacate(path := directory / places.socket_name(port, number)):
            break
    return path


def _vacate(path: Path) -> bool:
    """Remove a socket that its node has left behind. False if anything else is there."""
    try:
        if not stat.S_ISSOCK(path.lstat().st_mode):
            return False
    except FileNotFoundError:
        return True
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(os.fspath(path)) != errno.ECONNREFUSED:
            return False
    path.unlink(missing_ok=True)
    return True
