"""Those who want every frame on the trunk: a capture file, and whoever is looking on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from aiolobac.base.drops import DropCounter
from aiolobac.link.log import logger
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.mstp.service import Capture, Captured

if TYPE_CHECKING:
    from aiolobac.capture.recorder import Recorder

FrameWatcher: TypeAlias = Callable[[float, Frame | InvalidFrame], object]
"""Called with the Unix time of a frame's end."""


class Watchers:
    """The MAC reports frames only while there is somebody to take them."""

    def __init__(self, submit: Callable[[Capture], None], drops: DropCounter) -> None:
        self._submit, self._drops = submit, drops
        self._watchers: dict[object, FrameWatcher] = {}
        self._recorder: Recorder | None = None

    @contextmanager
    def watch(self, watcher: FrameWatcher) -> Iterator[None]:
        self._watchers[key := object()] = watcher
        self._update()
        try:
            yield
        finally:
            del self._watchers[key]
            self._update()

    def record(self, recorder: "Recorder", path: Path) -> None:
        self._recorder, self._path = recorder, path
        self._update()

    def captured(self, captured: Captured) -> None:
        for watcher in list(self._watchers.values()):
            watcher(captured.time, captured.frame)
        if self._recorder is not None:
            try:
                self._recorder.record(captured.time, captured.frame)
            except OSError as error:
                logger.warning("stopped capturing to %s: %s", self._path, error)
                self._drops["capture_failed"] += 1
                self.stop_recording()
                self._update()

    def stop_recording(self) -> None:
        recorder, self._recorder = self._recorder, None
        if recorder is not None:
            try:
                recorder.close()
            except OSError:
                self._drops["capture_failed"] += 1

    def _update(self) -> None:
        self._submit(Capture(bool(self._watchers) or self._recorder is not None))
