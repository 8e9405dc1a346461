"""A device's program, which a test can switch off and start again."""

import asyncio
from collections.abc import Callable, Coroutine
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, Self

running_program: ContextVar["Program"] = ContextVar("running_program")
"""Tells a bus which program a new port belongs to."""


class Program:
    """Runs `main(*args, **keywords)` as a task, for the length of an `async with` block.

    If `main` raises an exception, the next `power_off`, `restart` or the end of the block
    raises it. `LoopbackBus.power_off` for one of the program's nodes ends the program too.
    """

    def __init__(
        self, main: Callable[..., Coroutine[Any, Any, object]], /, *args: Any, **keywords: Any
    ) -> None:
        self._main = partial(main, *args, **keywords)
        self._task: asyncio.Task[object] | None = None
        self._ports: list[Callable[[], None]] = []
        """For each port that this run has opened, the function that switches it off."""
        self._powered = False

    @property
    def running(self) -> bool:
        return self._powered and self._task is not None and not self._task.done()

    async def power_off(self) -> None:
        """End the program and its nodes at once. Nothing more of theirs reaches the bus."""
        self._cut_power()
        await self._wait_ended()

    async def restart(self) -> None:
        """Switch the program off if it is running, and run `main` again from its start."""
        await self.power_off()
        context = copy_context()
        context.run(running_program.set, self)
        self._powered = True
        self._task = asyncio.create_task(self._main(), context=context)
        await asyncio.sleep(0)  # so that a program that opens its node first is on the bus

    async def __aenter__(self) -> Self:
        await self.restart()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.power_off()

    def _cut_power(self) -> None:
        if self.running:
            assert self._task is not None
            self._powered = False
            self._task.cancel()
        while self._ports:
            self._ports.pop()()

    async def _wait_ended(self) -> None:
        if (task := self._task) is not None:
            await asyncio.wait([task])
            self._task = None
            error = None if task.cancelled() else task.exception()
            # After a power cut, clean-up code fails because its node is gone. That is no fault.
            if error and (self._powered or not isinstance(error, OSError)):
                raise error
