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
    """Reads the key now, so that damage shows at once, and makes one only when it is needed."""

    def __init__(self, path: Path | None) -> None:
        default = user_state_path("aiolobac", appauthor=False) / "secret.json"
        self._path = default if path is None else path.expanduser().absolute()
        self.stored = self._key = self._read()

    def key(self) -> bytes:
        if self._key is None:
            self._key = secrets.token_bytes(KEY_SIZE)
            try:
                self._create(self._key)
                # Of two nodes that start together, both end with the key that got there first.
                self._key = self._read() or self._key
            except (OSError, SecretFileError) as error:
                logger.warning(
                    "cannot store a key in %s, so our addresses will change at the next start: %s",
                    self._path,
                    error,
                )
        return self._key

    def _read(self) -> bytes | None:
        try:
            with self._path.open("rb") as file:
                content = file.read(_MAX_FILE_SIZE)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            if not os.path.lexists(self._path):
                return None  # the directory is closed to us, which `key` will warn of
            raise SecretFileError(f"cannot read {self._path}: {error.strerror}") from None
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            record = json.loads(content)
            if record["version"] != VERSION:
                raise SecretFileError(
                    f"{self._path} is of version {record['version']!r}; we read only {VERSION}"
                )
            if len(key := bytes.fromhex(record["key"])) == KEY_SIZE:
                return key
        raise SecretFileError(
            f"{self._path} is damaged; restore it, or delete it to get new addresses"
        )

    def _create(self, key: bytes) -> None:
        """Put a whole file in place, unless one is there."""
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(dir=self._path.parent, prefix=".secret-")  # mode 0600
        draft = Path(name)
        try:
            with os.fdopen(descriptor, "w", encoding="ascii") as file:
                file.write(json.dumps({"version": VERSION, "key": key.hex()}) + "\n")
                file.flush()
                os.fsync(descriptor)
            try:
                os.link(draft, self._path)  # unlike a rename, this never replaces a file
            except OSError:
                if not os.path.lexists(self._path):
                    draft.rename(self._path)  # FAT has no links
        finally:
            draft.unlink(missing_ok=True)
