"""The file that a capture is written to, and the numbered files that came before it.

`trunk.pcapng` is always the newest. What it held before becomes `trunk.00001.pcapng`, then
`trunk.00002.pcapng`, so each step is one rename and the names sort by age.
"""

import errno
import glob
import os
import re
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from aiolobac.capture import pcap

if sys.platform != "win32":
    import fcntl

_ERROR_SHARING_VIOLATION = 32


class RotatingFile:
    """Holds `path` against other writers, and never overwrites what is there.

    Of the files in all, `max_files` are kept. Every failure is an `OSError`.
    """

    def __init__(self, path: Path, max_files: int | None) -> None:
        self._path = Path(os.path.realpath(path))  # a link stays one, and `chdir` does not matter
        self._max_files = max_files
        self.file = self._claim()
        try:
            if self.file.seek(0, os.SEEK_END):
                self.rotate()
        except OSError:
            self.file.close()
            raise

    def write(self, blocks: bytes) -> None:
        """Write all of it or none, so that the file stays readable when the disk is full."""
        unwritten = memoryview(blocks)
        try:
            while unwritten:
                unwritten = unwritten[self.file.write(unwritten) :]
        except OSError:
            with suppress(OSError):
                self.file.truncate(self.file.seek(len(unwritten) - len(blocks), os.SEEK_END))
            raise

    def rotate(self) -> None:
        """Give the file a number, and make `file` an empty one."""
        earlier = self._earlier()
        number = max(earlier, default=0) + 1
        earlier[number] = self._path.with_stem(f"{self._path.stem}.0{number:04}")
        with self.file:
            mode = stat.S_IMODE(os.fstat(self.file.fileno()).st_mode)
            if sys.platform == "win32":
                self.file.close()  # there, the lock is that nobody can rename an open file
            try:
                self._path.rename(earlier[number])
            except OSError as error:
                if getattr(error, "winerror", None) == _ERROR_SHARING_VIOLATION:
                    fault = "in use: another capture is writing to it, or a viewer has it open"
                    raise OSError(errno.EBUSY, fault, str(self._path)) from None
                fault = f"cannot keep it as {earlier[number].name}: {error.strerror}"
                raise OSError(error.errno, fault, str(self._path)) from None
        self.file = self._claim(mode | stat.S_IWUSR)
        if self._max_files is not None:
            ours = [path for _, path in sorted(earlier.items(), reverse=True) if _is_ours(path)]
            for path in ours[self._max_files - 1 :]:
                with suppress(PermissionError):  # open in a viewer on Windows: next time
                    path.unlink(missing_ok=True)

    def _claim(self, mode: int = 0o666) -> BinaryIO:
        file = open(  # noqa: SIM115
            self._path, "ab", buffering=0, opener=lambda path, flags: os.open(path, flags, mode)
        )
        if not _lock(file, self._path):
            file.close()
            raise OSError(errno.EBUSY, "in use: another capture is writing to it", str(self._path))
        return file

    def _earlier(self) -> dict[int, Path]:
        # The leading zero keeps out a name that ends in a year or a date.
        stem, suffix = self._path.stem, self._path.suffix
        pattern = re.compile(rf"{re.escape(stem)}\.0([0-9]{{4,}}){re.escape(suffix)}")
        paths = self._path.parent.glob(f"{glob.escape(stem)}.0*")
        return {int(match[1]): path for path in paths if (match := pattern.fullmatch(path.name))}


def _lock(file: BinaryIO, path: Path) -> bool:
    if sys.platform == "win32":
        return True
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Its holder may have rotated it since we opened it.
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except (BlockingIOError, FileNotFoundError):
        return False
    except OSError:
        return True  # a file system without locks


def _is_ours(path: Path) -> bool:
    """Whether we wrote this file. No other is ever deleted, whatever its name."""
    start = pcap.encode_section()
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(start)) == start
    return False
