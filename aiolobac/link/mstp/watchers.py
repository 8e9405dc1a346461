"""Gives every frame on the trunk to those who want it: a capture file, `sniff` and `scan`."""

import asyncio
import errno
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from aiolobac.base.drops import DropCounter
from aiolobac.link.health import Part
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.mstp.service import Capture, Captured

if TYPE_CHECKING:
    from aiolobac.capture.recorder import Recorder

FrameWatcher: TypeAlias = Callable[[float, Frame | InvalidFrame], object]
"""Called with the Unix time of a frame's end."""

RETRY_INTERVAL = 1.0

# The disk is full or failing, or a FIFO has no reader. Other errors at the start mean a wrong path.
_NOT_A_MISTAKE = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO, errno.EROFS, errno.ENXIO}


class Watchers:
    """The MAC reports frames only while there is somebody to take them."""

    def __init__(self, submit: Callable[[Capture], None]) -> None:
        self._submit = submit
        self._watchers: dict[object, FrameWatcher] = {}

    @contextmanager
    def watch(self, watcher: FrameWatcher) -> Iterator[None]:
        self._watchers[key := object()] = watcher
        self._submit(Capture(True))
        try:
            yield
        finally:
            del self._watchers[key]
            self._submit(Capture(bool(self._watchers)))

    def captured(self, captured: Captured) -> None:
        for watcher in list(self._watchers.values()):
            watcher(captured.time, captured.frame)


class NodeCapture:
    """The `capture` setting. While it cannot write, it counts the frames and keeps trying."""

    def __init__(
        self, path: Path, open_recorder: Callable[[], "Recorder"], part: Part, drops: DropCounter
    ) -> None:
        self._path, self._open_recorder, self._part, self._drops = path, open_recorder, part, drops
        self._now = asyncio.get_running_loop().time
        self._retry_at = self._now()
        self._recorder: Recorder | None = None
        try:
            self._recorder = open_recorder()
        except OSError as error:
            if error.errno not in _NOT_A_MISTAKE:
                raise
            self._failed(error)

    def record(self, when: float, frame: Frame | InvalidFrame) -> None:
        if self._part.problem is None or self._now() >= self._retry_at:
            try:
                self._recorder = self._recorder or self._open_recorder()
                self._recorder.record(when, frame)
            except OSError as error:
                self._failed(error)
            else:
                self._part.recover(f"writing to {self._path} again")
                return
        self._drops["capture_failed"] += 1

    def close(self) -> None:
        if self._recorder is not None:
            self._recorder.close()

    def _failed(self, error: OSError) -> None:
        if self._recorder is not None and self._recorder.closed:
            self._recorder = None
        self._retry_at = self._now() + RETRY_INTERVAL
        no_reader = error.errno in (errno.ENXIO, errno.EPIPE)
        reason = "nobody reads it" if no_reader else error.strerror
        self._part.fail(f"cannot write to {self._path}: {reason}")
