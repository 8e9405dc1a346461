"""A key folder: one program's name and private key, and the public keys that it trusts.

Running programs only read the folder. Nothing in it changes from one session to the next, so it
may be copied, restored from a backup, or shared by several programs.
"""

import binascii
import codecs
import json
import os
import re
import time
from base64 import b32decode, b32encode
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TextIO

import cbor2
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from aiolobac.coap.errors import KeyFolderError
from aiolobac.coap.names import check_name

VERSION = 1
PRIVATE_FILE, TRUSTED_FILE = "private.json", "trusted.txt"
MAX_FILE_SIZE = 1 << 20

_KEY_TYPE = f"aiolobac-key-{VERSION}"
_READ_ONLY = "read-only"
_HEADING = f"# The public keys that this program trusts.\nversion {VERSION}\n"
_CURVE = ec.SECP256R1()


@dataclass(frozen=True, slots=True)
class PublicKey:
    """A program's name and public key. `str()` gives the line that `keys show` prints."""

    name: str
    point: bytes = field(repr=False)
    """A point on P-256, compressed as SEC 1 describes."""
    read_only: bool = False
    """In a list of trusted keys: whether its owner may only GET and observe."""

    def __str__(self) -> str:
        return f"{_KEY_TYPE} {self.text} {self.name}"

    @property
    def text(self) -> str:
        # The handshake covers the name too, so the checksum does, to show an edit at once.
        checksum = binascii.crc_hqx(self.point + self.name.encode(), 0).to_bytes(2)
        return b32encode(self.point + checksum).decode().lower()

    @classmethod
    def parse(cls, line: str) -> Self:
        """Read what `str()` gives. It may be followed by the word `read-only`."""
        kind, *words = line.lower().split() or [""]
        if kind != _KEY_TYPE and re.fullmatch(r"aiolobac-key-\d+", kind):
            raise KeyFolderError(f"this release reads keys of type {_KEY_TYPE}, but not {kind}")
        if kind != _KEY_TYPE or len(words) < 2:
            raise KeyFolderError(
                f"this is not a public key. `aiolobac keys show` prints one: {_KEY_TYPE} KEY NAME"
            )
        text, name, *rest = words
        if rest not in ([], [_READ_ONLY]):
            raise KeyFolderError(f"only {_READ_ONLY} may follow the name, not {' '.join(rest)!r}")
        with suppress(ValueError):
            key = cls(check_name(name), b32decode(text, casefold=True)[:-2], bool(rest))
            if key.text == text and key.credential:
                return key
        raise KeyFolderError(f"the key of {name} was changed or cut short; copy the line again")

    @property
    def key_id(self) -> bytes:
        """What the handshake sends in place of the key."""
        return self.point[1:5]

    @property
    def credential(self) -> dict[int, Any]:
        """The key and name as a CWT Claims Set (RFC 9528 section 3.5.2)."""
        numbers = ec.EllipticCurvePublicKey.from_encoded_point(_CURVE, self.point).public_numbers()
        key = {1: 2, 2: self.key_id, -1: 1, -2: numbers.x.to_bytes(32), -3: numbers.y.to_bytes(32)}
        return {2: self.name, 8: {1: key}}

    @property
    def encoded_credential(self) -> bytes:
        return cbor2.dumps(self.credential, canonical=True)


class KeyFolder:
    """Opens the folder at `path`. Every failure is a `KeyFolderError`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()
        self.public_key, self._private_key = _read_private(self.path / PRIVATE_FILE)
        self.trusted: Mapping[str, PublicKey] = {}
        """By name, as of the last `reload`."""
        self.problems: list[str] = []
        """What `reload` could not read. Such lines give no trust."""
        self._text: str | None = None
        self.reload()

    def __repr__(self) -> str:
        return f"<KeyFolder of {self.name} at {self.path}>"

    @classmethod
    def create(cls, path: str | os.PathLike[str], name: str) -> Self:
        """Make a folder with a new key. An existing private key is never overwritten."""
        folder = Path(path).expanduser()
        number = ec.generate_private_key(_CURVE).private_numbers().private_value
        record = {"version": VERSION, "name": check_name(name), "key": f"{number:064x}"}
        with _explained(folder):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _write_new(folder / PRIVATE_FILE, json.dumps(record) + "\n", 0o600)
            if not (folder / TRUSTED_FILE).exists():
                _write_new(folder / TRUSTED_FILE, _HEADING, 0o644)
        return cls(folder)

    @property
    def name(self) -> str:
        return self.public_key.name

    def reload(self) -> bool:
        """Read the trusted keys again, and return whether they have changed."""
        before, path = self.trusted, self.path / TRUSTED_FILE
        try:
            if (text := _read_text(path)) != self._text:
                self.trusted, self.problems = _parse_trusted(path, text)
                self._text = text
        except KeyFolderError as failure:
            self.trusted, self.problems, self._text = {}, [str(failure)], None
        return self.trusted != before

    def trust(self, *keys: PublicKey | str, read_only: bool = False) -> None:
        """Add keys. For a key that is there already, this changes only `read_only`."""
        with self._editing() as lines:
            known = dict(self.trusted)
            for given in keys:
                key = PublicKey.parse(given) if isinstance(given, str) else given
                key = replace(key, read_only=read_only or key.read_only)
                _check_distinct(key, known)
                known[key.name] = key
                lines[:] = [line for line in lines if not _is_about(line, key.name)]
                lines.append(f"{key} {_READ_ONLY}" if key.read_only else str(key))

    def revoke(self, name: str) -> None:
        with self._editing() as lines:
            kept = [line for line in lines if not _is_about(line, name.lower())]
            if kept == lines:
                raise KeyFolderError(f"{self.name} trusts no key with the name {name}")
            lines[:] = kept

    def export(self, path: str | os.PathLike[str], name: str) -> None:
        """Write credentials for `aiocoap-client` to reach a device. They hold our private key."""
        from cbor_diag import cbor2diag

        if name not in self.trusted:
            raise KeyFolderError(f"{self.name} trusts no key with the name {name}")
        credentials = {
            "suite": 2,
            "method": 3,
            "own_cred_style": "by-key-id",
            "own_cred": {14: self.public_key.credential},
            "private_key": {1: 2, -1: 1, -4: self._private_key},
            "peer_cred": {14: self.trusted[name].credential},
        }
        # aiocoap compares URIs as text, and sends in clear what matches no pattern. This pattern
        # matches them all, and any other device fails the handshake.
        entries = {"coap://*": {"edhoc-oscore": credentials}}
        # The pretty form shows octets as text where it can, and aiocoap would read that text in
        # the locale's encoding.
        text = cbor2diag(cbor2.dumps(entries), pretty=False)
        with _explained(Path(path)):
            _write_new(Path(path), text + "\n", 0o600)

    @contextmanager
    def _editing(self) -> Iterator[list[str]]:
        """The lines of the list, to change. Readers see the whole change, or none of it."""
        path, draft = self.path / TRUSTED_FILE, self.path / f"{TRUSTED_FILE}.lock"
        with _explained(path):
            file = _lock(draft)
            try:
                with file:
                    text = _read_text(path) if path.exists() else _HEADING
                    self.trusted, self.problems = _parse_trusted(path, text)
                    self._text, lines = text, text.splitlines()
                    yield lines
                    _write(file, "\n".join(lines) + "\n")
                draft.chmod(0o644)  # also after sudo, the program's own user must read it
                _replace(path, draft)
            except BaseException:
                draft.unlink(missing_ok=True)
                raise
        self.reload()


def _read_private(path: Path) -> tuple[PublicKey, bytes]:
    with _explained(path):
        if not path.exists():
            raise KeyFolderError(
                f"{path.parent} is not a key folder; `aiolobac keys new` makes one"
            )
        if os.name == "posix" and path.stat().st_mode & 0o077:
            raise KeyFolderError(f"other users have access to {path}; run: chmod 600 {path}")
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        record = json.loads(_read_text(path))
        if record["version"] != VERSION:
            raise KeyFolderError(_other_version(path, repr(record["version"])))
        if len(secret := bytes.fromhex(record["key"])) == 32:
            public = ec.derive_private_key(int.from_bytes(secret), _CURVE).public_key()
            point = public.public_bytes(Encoding.X962, PublicFormat.CompressedPoint)
            return PublicKey(check_name(record["name"]), point), secret
    raise KeyFolderError(f"{path} is damaged; restore it, or make a new key folder")


def _parse_trusted(path: Path, text: str) -> tuple[dict[str, PublicKey], list[str]]:
    """The keys, and a message for each bad line. One bad line must not lock out everyone."""
    keys: dict[str, PublicKey] = {}
    problems = []
    for number, line in enumerate(text.splitlines(), 1):
        match _words(line):
            case []:
                pass
            case ["version", version]:
                if version != str(VERSION):
                    raise KeyFolderError(_other_version(path, version))
            case words:
                try:
                    key = PublicKey.parse(" ".join(words))
                    _check_distinct(key, keys)
                except KeyFolderError as failure:
                    problems.append(f"{path}, line {number}: {failure}")
                else:  # of two lines for one key, the stricter counts
                    keys[key.name] = key if key.read_only else keys.get(key.name, key)
    return keys, problems


def _words(line: str) -> list[str]:
    return line.partition("#")[0].lower().split()


def _is_about(line: str, name: str) -> bool:
    return _words(line)[2:3] == [name]


def _check_distinct(key: PublicKey, known: Mapping[str, PublicKey]) -> None:
    for other in known.values():
        if other.name == key.name and other.point != key.point:
            raise KeyFolderError(
                f"another key has the name {key.name}; revoke that one before you trust this one"
            )
        if other.name != key.name and other.key_id == key.key_id:
            raise KeyFolderError(f"{key.name} and {other.name} each need a key of their own")


def _other_version(path: Path, version: object) -> str:
    return f"{path} is of version {version}, and this release reads only version {VERSION}"


def _read_text(path: Path) -> str:
    with _explained(path), path.open("rb") as file:
        content = file.read(MAX_FILE_SIZE + 1)
    if len(content) > MAX_FILE_SIZE:
        raise KeyFolderError(f"{path} is larger than {MAX_FILE_SIZE} octets")
    # Editors on Windows save UTF-16, or begin UTF-8 with a byte order mark.
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")


def _create(path: Path, mode: int) -> TextIO:
    return open(path, "x", encoding="utf-8", opener=lambda at, flags: os.open(at, flags, mode))


def _write(file: TextIO, text: str) -> None:
    file.write(text)
    file.flush()
    os.fsync(file.fileno())


def _write_new(path: Path, text: str, mode: int) -> None:
    try:
        file = _create(path, mode)
    except FileExistsError:
        raise KeyFolderError(f"{path} exists, and a private key is never overwritten") from None
    try:
        with file:
            _write(file, text)
    except BaseException:
        path.unlink()
        raise


def _lock(draft: Path) -> TextIO:
    """Only one writer can create the draft, so two commands never undo each other's change."""
    for _ in range(100):
        with suppress(FileExistsError):
            return _create(draft, 0o644)
        time.sleep(0.02)
    raise KeyFolderError(f"another command is changing these keys; if none is, delete {draft}")


def _replace(path: Path, draft: Path) -> None:
    """Windows refuses this while another program is reading `path`, so it gets more tries."""
    for _ in range(100 if os.name == "nt" else 0):
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(0.02)
    draft.replace(path)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as failure:
        raise KeyFolderError(f"{failure.filename or path}: {failure.strerror}") from None
