"""`aiolobac status`: finds the nodes, asks them, and prints once or again and again."""

import asyncio
import json
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from aiolobac.base.errors import SettingsError
from aiolobac.node.control import places
from aiolobac.node.control.client import RunningNode, find_node, find_nodes
from aiolobac.node.control.protocol import ControlError, Message
from aiolobac.settings.model import Settings
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import complain, printable, rich_console, say
from aiolobac_apps.shell.runner import at_most
from aiolobac_apps.status.view import list_view, node_view

REFRESH = 1.0


@dataclass
class _Answers:
    nodes: list[Message] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


class Inquiry:
    def __init__(self, port: str | None, keywords: Keywords, *, as_json: bool) -> None:
        self._port, self._as_json = port, as_json
        self._control = Settings.parse(keywords).control
        if self._control is False:
            raise SettingsError("control is off, so there is no node to ask")
        places.check_platform()
        names_a_socket = isinstance(self._control, Path) and not os.path.isdir(self._control)  # noqa: PTH112
        self._listing = port is None and not names_a_socket
        self.healthy = False
        """At the latest look. A list is healthy if all that are on it are."""

    async def once(self) -> None:
        self._print(await self._look())

    async def watch(self, duration: float | None) -> None:
        """It outlasts the node, so that a restart can be followed."""
        async with at_most(duration):
            while self._as_json or not sys.stdout.isatty():
                await self.once()
                await asyncio.sleep(REFRESH)
            with Live(console=rich_console(), auto_refresh=False) as live:
                while True:
                    answers = await self._look()
                    failures = (Text(printable(line), "red") for line in answers.failures)
                    live.update(Group(self._view(answers), *failures), refresh=True)
                    await asyncio.sleep(REFRESH)

    async def _look(self) -> _Answers:
        answers = _Answers()
        for found in await self._find():
            try:
                if isinstance(found, ControlError):
                    raise found
                answers.nodes.append(await found.status() | {"socket": str(found.socket)})
            except ControlError as error:
                answers.failures.append(str(error))
        self.healthy = not answers.failures and all(node["healthy"] for node in answers.nodes)
        return answers

    async def _find(self) -> list[RunningNode | ControlError]:
        if self._port is None:
            return await find_nodes(self._control) or [self._absence("no node is running")]
        try:
            node = await find_node(self._port, self._control)
        except ControlError as error:
            return [error]
        return [node or self._absence(f"no running node holds {self._port}")]

    def _absence(self, fact: str) -> ControlError:
        if isinstance(self._control, Path):
            return ControlError(f"{fact} at {self._control}")
        return ControlError(f"{fact}; for another user's, or one placed elsewhere, give --control")

    def _print(self, answers: _Answers) -> None:
        if self._as_json:
            for node in answers.nodes if self._listing else answers.nodes or [self._blank(answers)]:
                say(json.dumps(node))
        elif answers.nodes:
            rich_console().print(self._view(answers))
        for failure in answers.failures:
            complain(failure)

    def _view(self, answers: _Answers) -> RenderableType:
        if self._listing and answers.nodes:
            return list_view(answers.nodes)
        return Group(*map(node_view, answers.nodes))

    def _blank(self, answers: _Answers) -> Message:
        """For a node that cannot be asked, so that a script finds the main keys all the same."""
        return {
            "port": self._port,
            "mac": None,
            "healthy": False,
            "problems": [{"part": "node", "message": answers.failures[0]}],
            "addresses": [],
            "ring": None,
            "neighbors": [],
            "drops": {},
            "error": answers.failures[0],
        }
