"""`aiolobac console`: commands typed at a node that stays in the ring."""

import asyncio
import inspect
import re
import shlex
import sys
from collections.abc import Awaitable, Callable
from typing import Any

from aioconsole import AsynchronousCli
from aioconsole.stream import NonFileStreamReader

from aiolobac import LobacError
from aiolobac.link.registry import Port
from aiolobac_apps.console.client_verbs import ClientVerbs
from aiolobac_apps.console.verbs import Command, NodeVerbs
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.joining import open_or_attach
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import Tone, printable, say

PROMPT = "lobac> "
MAX_LINE = 1 << 18


async def interact(port: Port, settings: Keywords) -> None:
    async with open_or_attach(port, settings) as node, asyncio.TaskGroup() as tasks:
        terminal = _Terminal()
        session = NodeVerbs(node, tasks, terminal.interrupt)
        clients = ClientVerbs(node, terminal.interrupt, session.wait_joined)
        shell = _Shell(session.commands() | clients.commands(), terminal)
        watcher = tasks.create_task(session.follow_link())
        banner = f"{node.link_local} is on the link. Try 'help'; 'exit' or Ctrl-D leaves."
        try:
            await shell.interact(banner, stop=False, handle_sigint=False)
        finally:
            await clients.stop()
        watcher.cancel()
        session.close()


class _Terminal:
    """Streams for aioconsole. Its own would make the terminal non-blocking for all its users."""

    def __init__(self) -> None:
        # Unbuffered, since the thread that waits for a line must hold no lock at exit.
        self._input = open(sys.stdin.fileno(), "rb", buffering=0, closefd=False)  # noqa: SIM115
        self.at_prompt = False

    def readline(self) -> str:
        line = self._input.readline(MAX_LINE).decode(errors="replace")
        return line and line.strip() + "\n"

    def write(self, data: bytes) -> None:
        sys.stdout.write("\n".join(map(printable, data.decode().split("\n"))))

    async def drain(self) -> None:
        sys.stdout.flush()

    def interrupt(self, line: str, tone: Tone | None) -> None:
        """Print a line that may come while the user is typing, and then the prompt again."""
        if self.at_prompt:
            print(end="\r" if sys.stdout.isatty() else "\n")
        say(line, tone)
        if self.at_prompt:
            print(end=PROMPT, flush=True)


class _Shell(AsynchronousCli):  # type: ignore[misc]
    def __init__(self, verbs: dict[str, Command], terminal: _Terminal) -> None:
        commands = {name: (_adapt(method), parser) for name, (method, parser) in verbs.items()}
        super().__init__(commands, streams=(NonFileStreamReader(terminal), terminal))
        self.commands |= {"quit": self.commands["exit"], "neighbors": commands["neighbours"]}
        self._verbs, self._terminal = verbs, terminal

    async def raw_input(self, prompt: str = "") -> Any:
        self._terminal.at_prompt = True
        try:
            return await super().raw_input(PROMPT)
        except asyncio.CancelledError:
            say()  # leave the prompt's line
            raise
        finally:
            self._terminal.at_prompt = False

    async def runsource(self, source: str, filename: str | None = None) -> Any:
        # Accept these commands as they are typed in the shell, too.
        source = re.sub(r"^\s*(?:coap|bacnet)\s+(?=\S)", "", source)
        try:
            shlex.split(source.removesuffix("\\"))
        except ValueError as error:  # which aioconsole would pass over in silence
            say(f"error: {str(error).lower()}", "red")
            return False
        return await super().runsource(source, filename)

    async def help_command(self, reader: object, writer: object) -> None:
        for _, parser in self._verbs.values():
            usage = " ".join(parser.format_usage().split()[1:]).replace(" [-h]", "")
            if len(usage) > 46:
                say(usage)
                usage = ""
            say(f"{usage:46} {parser.description}")
        say(f"{'exit':46} Leave the ring, or the running node.")
        say("DEST is an IPv6 address or a MAC number. 'COMMAND -h' says more.")

    def showtraceback(self) -> None:
        """aioconsole calls this for whatever a command raises, a cancellation included."""
        error = sys.exception()
        if isinstance(error, BrokenPipeError) or not isinstance(
            error, CommandError | LobacError | OSError | ValueError
        ):
            raise
        say(f"error: {getattr(error, 'strerror', None) or error}", "red")


def _adapt(method: Callable[..., Any]) -> Callable[..., Awaitable[None]]:
    async def command(_reader: object, _writer: object, **arguments: Any) -> None:
        if inspect.isawaitable(result := method(**arguments)):
            await result

    return command
