"""Opens compressed files and archives, or says which command unpacks them.

If they were read as raw octets, they would look like a trunk full of noise.
"""

import io
import re
import zlib
from collections.abc import Callable
from importlib import import_module
from typing import IO, Any, NamedTuple, cast

from aiolobac.capture.records import CaptureError


class Archive(NamedTuple):
    name: str
    magic: bytes
    """A pattern for the start of a file."""
    command: str
    """A command that unpacks the file."""
    module: str = ""
    """The standard library's module for it. A build of Python may lack that module."""


_ARCHIVES = (
    Archive("gzip", rb"\x1f\x8b\x08", "gzip -dk FILE", "gzip"),
    Archive("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", "bzip2 -dk FILE", "bz2"),
    Archive("xz", rb"\xfd7zXZ\x00", "xz -dk FILE", "lzma"),
    Archive(
        "zstd", rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", "zstd -d FILE", "compression.zstd"
    ),
    Archive("lz4", rb"\x04\x22\x4d\x18|\x02\x21\x4c\x18", "lz4 -d FILE"),
    Archive("zip", rb"PK\x03\x04|PK\x05\x06", "unzip FILE", "zipfile"),
    Archive("7-Zip", rb"7z\xbc\xaf\x27\x1c", "7z x FILE"),
    Archive("RAR", rb"Rar!\x1a\x07", "unrar x FILE"),
    Archive("tar", rb"(?s).{257}ustar(\x0000|  \x00)", "tar xf FILE"),
)


def archive_format(head: bytes) -> Archive | None:
    return next((each for each in _ARCHIVES if re.match(each.magic, head)), None)


def unpack(
    packing: Archive, file: io.BufferedIOBase, position: Callable[[], int]
) -> Callable[[int], bytes]:
    """A function that reads the content. `position` says where in the file a fault was met."""
    try:
        module = import_module(packing.module)
    except (ImportError, ValueError):
        raise _cannot_unpack(packing) from None
    faults: tuple[type[Exception], ...] = (OSError, ValueError, MemoryError, zlib.error)
    faults += tuple(each for each in vars(module).values() if _is_exception(each))

    def guarded(step: Callable[..., Any], *arguments: object) -> Any:
        try:
            return step(*arguments)
        except CaptureError:
            raise
        except EOFError:
            where = f"offset {position()}, inside {packing.name} data"
            raise CaptureError(f"truncated at {where}") from None
        except faults as error:
            raise CaptureError(
                f"damaged {packing.name} before offset {position()}: {error}"
            ) from None

    is_zip = packing.name == "zip"
    content = guarded(_only_member, packing, file) if is_zip else module.open(file)
    return lambda size: cast(bytes, guarded(content.read1, size))


def _only_member(packing: Archive, file: io.BufferedIOBase) -> IO[bytes]:
    from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

    if not file.seekable():  # the directory is at the end
        raise _cannot_unpack(packing)
    try:
        archive = ZipFile(cast(IO[bytes], file))
        members = [
            member
            for member in archive.infolist()
            if not member.filename.endswith("/") and not member.filename.startswith("__MACOSX/")
        ]
        if len(members) != 1:
            raise _cannot_unpack(packing, f" and holds {len(members)} files")
        # `zipfile` unpacks by other methods with no bound on memory.
        if members[0].compress_type not in (ZIP_STORED, ZIP_DEFLATED):
            raise _cannot_unpack(packing)
        return archive.open(members[0])
    except (RuntimeError, OverflowError):  # a password, or a version that Python lacks
        raise _cannot_unpack(packing) from None


def _cannot_unpack(packing: Archive, detail: str = "") -> CaptureError:
    return CaptureError(
        f"it is packed with {packing.name}{detail}; unpack it first: {packing.command}"
    )


def _is_exception(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Exception)
