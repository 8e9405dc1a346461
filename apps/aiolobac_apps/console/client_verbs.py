"""The CoAP and BACnet commands of `aiolobac console`. They do what those of the shell do."""

import asyncio
import sys
from collections.abc import Awaitable, Callable, Coroutine
from pathlib import Path
from types import ModuleType
from typing import Any

from aiolobac import LobacError, Node
from aiolobac.link.tasks import TaskScope
from aiolobac.settings.spelling import integer, seconds
from aiolobac_apps.console.verbs import Command, make_commands
from aiolobac_apps.shell.exits import CommandError, load_client
from aiolobac_apps.shell.output import Tone, say

MAX_FOLLOWED = 32
"""The most `watch` and `observe` commands that may run in the background."""


class ClientVerbs:
    def __init__(
        self,
        node: Node,
        interrupt: Callable[[str, Tone | None], None],
        wait_joined: Callable[[], Awaitable[None]],
    ) -> None:
        self._node, self._interrupt, self._wait_joined = node, interrupt, wait_joined
        self._background = TaskScope(self._report)

    def commands(self) -> dict[str, Command]:
        coap = self.get, self.put, self.post, self.delete, self.observe, self.discover
        bacnet = self.devices, self.objects, self.read, self.write, self.watch
        commands = make_commands(*coap, *bacnet, self.stop)

        def add(verbs: str, *names: str, **options: Any) -> None:
            for verb in verbs.split():
                commands[verb].parser.add_argument(*names, **options)

        add("get put post delete observe", "uri", metavar="URI", help="such as 4/temperature")
        add("put post", "words", metavar="TEXT", nargs="*")
        add("put post", "-t", dest="content_format", metavar="TYPE", help="of the payload")
        add("discover", "query", metavar="FILTER", nargs="?", default="")
        add("devices", "--slaves", action="store_true", help="also ask every other address")
        add("devices", "--local", action="store_true", help="do not ask beyond routers")
        add("objects", "device", metavar="DEVICE", nargs="?")
        add("objects", "--csv", metavar="FILE", type=Path, help="write a point list")
        add("read write watch", "device", metavar="DEVICE", help="a MAC address or device number")
        add("read watch", "words", metavar="OBJECT", nargs="+", help="and perhaps properties")
        add("write", "target", metavar="OBJECT")
        add("write", "words", metavar="VALUE", nargs="*", help="perhaps after a property")
        add("write", "-p", "--priority", metavar="N", type=integer, help="1 to 16")
        add("write", "--relinquish", action="store_true", help="give up the priority")
        lasting = "observe watch"
        add(lasting, "-c", dest="count", metavar="N", type=integer, help="end after N lines")
        add(lasting, "-d", dest="duration", metavar="TIME", type=seconds, help="or this time")
        return commands

    async def get(self, uri: str) -> None:
        """CoAP: print a resource."""
        await self._ask("GET", uri)

    async def put(self, uri: str, words: list[str], content_format: str | None) -> None:
        """CoAP: replace a resource."""
        await self._ask("PUT", uri, " ".join(words).encode(), content_format)

    async def post(self, uri: str, words: list[str], content_format: str | None) -> None:
        """CoAP: hand a resource something to process."""
        await self._ask("POST", uri, " ".join(words).encode(), content_format)

    async def delete(self, uri: str) -> None:
        """CoAP: remove a resource."""
        await self._ask("DELETE", uri)

    async def observe(self, uri: str, count: int | None, duration: float | None) -> None:
        """CoAP: print a resource whenever it changes."""
        coap = await self._prepare("coap")
        request = coap.make_request("GET", uri)
        await self._follow(
            lambda: coap.observe(self._node, {}, request, count, duration), count, duration
        )

    async def discover(self, query: str) -> None:
        """CoAP: list the resources of every server."""
        coap = await self._prepare("coap")
        await coap.list_resources(self._node, {}, query, None, False)

    async def devices(self, slaves: bool, local: bool) -> None:
        """BACnet: list the devices."""
        bacnet = await self._prepare("bacnet")
        await bacnet.list_devices(self._node, {}, as_json=False, slaves=slaves, local=local)

    async def objects(self, device: str | None, csv: Path | None) -> None:
        """BACnet: list a device's objects."""
        bacnet = await self._prepare("bacnet")
        if csv is not None:
            await bacnet.export_objects(self._node, {}, device, csv)
        elif device is not None:
            await bacnet.list_objects(self._node, {}, device, as_json=False)
        else:
            raise CommandError("give a DEVICE, or --csv FILE for the whole trunk")

    async def read(self, device: str, words: list[str]) -> None:
        """BACnet: print properties."""
        bacnet = await self._prepare("bacnet")
        await bacnet.read(self._node, {}, device, *words, as_json=False)

    async def write(
        self, device: str, target: str, words: list[str], priority: int | None, relinquish: bool
    ) -> None:
        """BACnet: write a property, or relinquish it."""
        if priority is not None and not 1 <= priority <= 16:
            raise CommandError("a priority is 1 to 16")
        if len(words) > 2:
            raise CommandError("give one value; put text with spaces in quotes")
        bacnet = await self._prepare("bacnet")
        arguments = bacnet.WriteArguments.parse(
            target, words, priority, None, relinquish=relinquish
        )
        await bacnet.write(self._node, {}, device, arguments, as_json=False)

    async def watch(
        self, device: str, words: list[str], count: int | None, duration: float | None
    ) -> None:
        """BACnet: print values whenever they change."""
        bacnet = await self._prepare("bacnet")
        options: dict[str, Any] = {"count": count, "duration": duration, "as_json": False}
        options["show"] = lambda line: self._interrupt(line, None)
        await self._follow(
            lambda: bacnet.watch(self._node, {}, device, *words, **options), count, duration
        )

    async def stop(self) -> None:
        """End every watch and observe."""
        await self._background.aclose()
        self._background = TaskScope(self._report)

    async def _ask(self, method: str, uri: str, *payload: object) -> None:
        coap = await self._prepare("coap")
        sys.stdout.flush()
        await coap.ask(self._node, {}, coap.make_request(method, uri, *payload), None)
        if not sys.stdout.isatty():
            say()  # a pipe gets the bare payload, and the prompt would follow on its line

    async def _follow(
        self,
        start: Callable[[], Coroutine[Any, Any, None]],
        count: int | None,
        duration: float | None,
    ) -> None:
        """Run a command that has no end in the background, so that the prompt comes back."""
        if any(limit is not None and limit <= 0 for limit in (count, duration)):
            raise CommandError("-c and -d must be more than 0")
        if count or duration:
            await start()
        elif len(self._background) >= MAX_FOLLOWED:
            raise CommandError(f"{MAX_FOLLOWED} are running already; 'stop' ends them")
        else:
            self._background.start(start())
            await asyncio.sleep(0)  # so that a mistake in the arguments is reported first

    def _report(self, error: Exception) -> None:
        is_expected = isinstance(error, CommandError | LobacError | OSError)
        self._interrupt(f"error: {error if is_expected else repr(error)}", "red")

    async def _prepare(self, protocol: str) -> ModuleType:
        """Wait for the ring, and return the module that has this protocol's shell commands."""
        client = load_client(protocol)
        await self._wait_joined()
        return client
