"""A service's standard output and standard error. Neither may end the service or block it."""

import asyncio
import io
import os
import select
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import NoReturn, TextIO, cast

from aiolobac.link.health import Part

MAX_UNWRITTEN = 65536
"""Octets that each stream holds while it cannot write. Later lines are dropped and counted."""
RETRY_INTERVAL = 1.0
_WRITE_SIZE = 512  # a pipe that is writable takes this much without blocking (POSIX's PIPE_BUF)


class _Stream(io.TextIOBase):
    """Writes to the file under `stream` when that will take it, and holds the text until then."""

    def __init__(self, stream: TextIO) -> None:
        stream.flush()
        self._descriptor, self._encoding = stream.fileno(), stream.encoding
        self._unwritten = bytearray()
        self.error: str | None = None
        self.lines_lost = 0

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, text: str) -> int:
        if len(self._unwritten) < MAX_UNWRITTEN:
            self._unwritten += text.replace("\n", os.linesep).encode(
                self._encoding, "backslashreplace"
            )
        else:
            self.lines_lost += text.count("\n")
        self.flush()
        return len(text)

    def flush(self) -> None:
        self.error = None
        try:
            while self._unwritten:
                if sys.platform != "win32" and not select.select([], [self], [], 0)[1]:
                    self.error = "its reader has stopped reading"
                    return
                del self._unwritten[: os.write(self._descriptor, self._unwritten[:_WRITE_SIZE])]
        except OSError as error:
            self.error = error.strerror


class ServiceLog:
    def __init__(self) -> None:
        self._streams: dict[str, _Stream] = {}

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Stand in for `sys.stdout` and `sys.stderr`, unless something else already does."""
        with ExitStack() as stack:
            for name, redirect in ("stdout", redirect_stdout), ("stderr", redirect_stderr):
                current = getattr(sys, name)
                # Windows' console does not take encoded text, and it is never full.
                console = sys.platform == "win32" and current and current.isatty()
                if current and current is getattr(sys, f"__{name}__") and not console:
                    self._streams[name] = stream = _Stream(current)
                    stack.enter_context(redirect(cast(TextIO, stream)))
                    stack.callback(stream.flush)
            yield

    async def report_to(self, part: Part) -> NoReturn:
        """Keep trying to write what is held, and say whether the log works."""
        while True:
            await asyncio.sleep(RETRY_INTERVAL)
            streams = self._streams
            for stream in streams.values():
                stream.flush()
            if errors := [f"{name}: {each.error}" for name, each in streams.items() if each.error]:
                part.fail(f"cannot write to {errors[0]}")
            else:
                lost = sum(stream.lines_lost for stream in streams.values())
                part.recover(f"works again; {lost:,} lines have been lost since the start")
