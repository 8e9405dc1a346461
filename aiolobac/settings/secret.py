"""The RFC 7217 key: the only thing that a node stores."""

import json
import logging
import os
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

from platformdirs import user_state_path

from aiolobac.base.errors import LobacError

VERSION = 1
KEY_SIZE = 32
_MAX_FILE_SIZE = 4096

logger = logging.getLogger("aiolobac.ipv6")


class SecretFileError(LobacError):
    """The file with the key behind stable addresses is damaged or unreadable."""


class SecretFile:
    """Reads the key at once, to report damage early. Makes a new key only when one is needed."""

    def __init__(self, path: Path | None) -> None:
        self._path = _default_path() if path is None else path.absolute()
        self.stored = self._key = _read(self._path) if self._path else None

    def key(self) -> bytes:
        if self._key is None:
            self._key = self._store(secrets.token_bytes(KEY_SIZE))
        return self._key

    def _store(self, key: bytes) -> bytes:
        if self._path is None:
            logger.warning(
                "this user has no home directory to store a key in, so our addresses will change "
                "at the next start; secret_file names a place for it"
            )
            return key
        try:
            _create(self._path, key)
            # Of two nodes that start together, both end with the key that got there first.
            return _read(self._path) or key
        except (OSError, SecretFileError) as error:
            logger.warning(
                "cannot store a key in %s, so our addresses will change at the next start: %s",
                self._path,
                error,
            )
            return key


def _default_path() -> Path | None:
    """None for a user with no home, for whom platformdirs raises or, if older, leaves a `~`."""
    try:
        directory = user_state_path("aiolobac", appauthor=False)
    except RuntimeError:
        return None
    return directory / "secret.json" if directory.is_absolute() else None


def _read(path: Path) -> bytes | None:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_FILE_SIZE)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        if not os.path.lexists(path):
            return None  # the directory is closed to us, which `key` will warn of
        raise SecretFileError(f"cannot read {path}: {error.strerror}") from None
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        record = json.loads(content)
        if record["version"] != VERSION:
            raise SecretFileError(
                f"{path} is of version {record['version']!r}; we read only {VERSION}"
            )
        if len(key := bytes.fromhex(record["key"])) == KEY_SIZE:
            return key
    raise SecretFileError(f"{path} is damaged; restore it, or delete it to get new addresses")


def _create(path: Path, key: bytes) -> None:
    """Put a whole file in place, unless one is there."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=".secret-")  # mode 0600
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "w", encoding="ascii") as file:
            file.write(json.dumps({"version": VERSION, "key": key.hex()}) + "\n")
            file.flush()
            os.fsync(descriptor)
        try:
            os.link(draft, path)  # unlike a rename, this never replaces a file
        except OSError:
            if not os.path.lexists(path):
                draft.rename(path)  # FAT has no links
    finally:
        draft.unlink(missing_ok=True)
