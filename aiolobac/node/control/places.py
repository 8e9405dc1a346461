"""Where control sockets are, and what they are called."""

import os
import re
import socket
import stat
import zlib
from contextlib import suppress
from pathlib import Path

from aiolobac.node.control.protocol import ControlError

SERVICES = Path("/run/aiolobac")
"""The `RuntimeDirectory` of a system service. That of a template's instance adds `-NAME`."""
SESSIONS = Path("/run/user")
# Not TMPDIR, which may differ between a node and the command that looks for it.
TEMPORARY = Path("/tmp")


def check_platform() -> None:
    if not hasattr(socket, "AF_UNIX"):
        raise ControlError("this system has no Unix sockets, so a running node cannot be asked")


def is_device(port: str) -> bool:
    scheme, separator, _ = port.partition("://")
    return not separator or scheme.lower() == "serial"


def absolute(port: str) -> str:
    """The port's name in a form that does not depend on the working directory."""
    if is_device(port):
        return str(Path(port.split("://", 1)[-1]).absolute())
    return port


def resolved(port: str) -> str:
    """One name for all the ways to write a port."""
    if is_device(port):
        return os.path.realpath(absolute(port))
    scheme, _, rest = port.partition("://")
    host, slash, path = rest.removesuffix("/").partition("/")
    scheme = "tcp" if scheme.lower() == "socket" else scheme.lower()
    return f"{scheme}://{host.lower()}{slash}{path}"


def socket_name(port: str, number: int = 1) -> str:
    """Short, because a socket's whole path must fit in about 100 octets.

    `number` tells apart the nodes that share a port, as those on a virtual bus over TCP do.
    """
    name = resolved(port)
    words = re.findall(r"[A-Za-z0-9]+", name.removeprefix("/dev/").rpartition("@")[2])
    checksum = zlib.crc32(os.fsencode(name))
    return f"{'-'.join(words)[-16:].lstrip('-')}-{checksum:08x}{f'-{number}' * (number > 1)}.sock"


def make_own_directory() -> Path:
    """The directory for this user's sockets, which nobody else can enter."""
    directory = _own_directories()[0]
    with suppress(FileExistsError):
        directory.mkdir(mode=0o700)
    if not _is_ours(directory):
        raise ControlError(f"{directory} is not a directory of this user's")
    directory.chmod(0o700)
    return directory


def known_sockets(control: bool | Path) -> list[Path]:
    """Every socket, live or stale, that this `control` setting leads to."""
    if isinstance(control, Path):
        control = Path(os.path.expanduser(control))  # noqa: PTH111 (this one never raises)
        return _sockets_in(control) if os.path.isdir(control) else [control]  # noqa: PTH112
    if not control:
        return []
    directories = [each for each in _own_directories() if _is_ours(each)]
    if _chosen_runtime() is None:
        directories += [SERVICES, *sorted(SERVICES.parent.glob(f"{SERVICES.name}-*"))]
        named = Path(os.environ.get("XDG_RUNTIME_DIR", ""), "aiolobac")
        if os.geteuid() == 0 and named.is_absolute():  # as after `sudo -E`
            directories.append(named)
    return [path for each in dict.fromkeys(directories) for path in _sockets_in(each)]


def _own_directories() -> list[Path]:
    """The best first. A node started outside a login session may be in a later one."""
    if chosen := _chosen_runtime():
        return [chosen / "aiolobac"]
    session, fallback = SESSIONS / str(os.geteuid()), TEMPORARY / f"aiolobac-{os.geteuid()}"
    return [session / "aiolobac", fallback] if _is_ours(session) else [fallback]


def _chosen_runtime() -> Path | None:
    """XDG_RUNTIME_DIR, if it is not the usual one. After `su` it may be another user's."""
    path = Path(os.environ.get("XDG_RUNTIME_DIR", ""))
    if path.is_absolute() and path != SESSIONS / str(os.geteuid()):
        path = Path(os.path.realpath(path))
        return path if _is_ours(path) else None
    return None


def _is_ours(directory: Path) -> bool:
    try:
        facts = directory.lstat()
    except OSError:
        return False
    return stat.S_ISDIR(facts.st_mode) and facts.st_uid == os.geteuid()


def _sockets_in(directory: Path) -> list[Path]:
    """Those of its subdirectories too. What we may not enter holds none."""
    found = []
    for pattern in ("*.sock", "*/*.sock"):
        with suppress(OSError):
            found += sorted(directory.glob(pattern))
    return found
