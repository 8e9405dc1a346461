"""Gives every background task an owner, who hears of it when the task fails."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, Self, TypeVar

_T = TypeVar("_T")


class TaskScope:
    """Owns background tasks, and ends them when it is closed.

    If a task raises, `on_error(error)` is called and the other tasks run on. That, and the fact
    that no `async with` block is needed, is the difference from `asyncio.TaskGroup`.
    """

    def __init__(self, on_error: Callable[[Exception], object]) -> None:
        self._on_error = on_error
        self._tasks: dict[asyncio.Task[Any], None] = {}
        self._closed = False

    def __len__(self) -> int:
        return len(self._tasks)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    def start(self, work: Coroutine[Any, Any, _T], *, name: str | None = None) -> asyncio.Task[_T]:
        """Run `work` as a task. In a scope that is closed, the task is cancelled at once."""
        task = asyncio.create_task(work, name=name)
        self._tasks[task] = None
        task.add_done_callback(self._task_ended)
        if self._closed:
            task.cancel()
        return task

    def close(self) -> None:
        """Cancel all tasks except the calling one, without waiting for them."""
        if not self._closed:
            self._closed = True
            for task in self._others():
                task.cancel()

    async def aclose(self) -> None:
        """Cancel all tasks except the calling one, and wait until they have ended."""
        self.close()
        while tasks := self._others():
            await asyncio.wait(tasks)

    def _others(self) -> list[asyncio.Task[Any]]:
        return [task for task in self._tasks if task is not asyncio.current_task(task.get_loop())]

    def _task_ended(self, task: asyncio.Task[Any]) -> None:
        del self._tasks[task]
        if not task.cancelled() and isinstance(error := task.exception(), Exception):
            self._on_error(error)
