"""Acts on the BACnet router's flags and on the TOML file's `[bacnet]` table."""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated

from pydantic import AfterValidator, AliasChoices, BeforeValidator, Field

from aiolobac import Node, SettingsError
from aiolobac.settings.spelling import unquoted
from aiolobac.settings.table import Table
from aiolobac.settings.values import Integer, Seconds, Switch
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import say

_REQUIRED = ("device", "network", "ip", "ip_network")


def _addresses(value: object) -> object:
    """Read one address as a list of one, and text as a list with commas or spaces."""
    items = [value] if isinstance(value, str) else value
    if isinstance(items, list) and all(isinstance(item, str) for item in items):
        return re.findall(r"[^\s,;\"']+", " ".join(items))
    return value


class BacnetSettings(Table):
    """`network` is the trunk's number. The others are the keywords of `open_router`."""

    device: Integer
    network: Integer
    ip: Annotated[str, AfterValidator(unquoted)]
    ip_network: Integer
    device_name: str | None = Field(None, validation_alias=AliasChoices("device_name", "name"))
    bbmd: Switch = False
    bbmd_peers: Annotated[list[str], BeforeValidator(_addresses)] = Field(
        [], validation_alias=AliasChoices("bbmd_peers", "bbmd_peer")
    )
    foreign: Annotated[str, AfterValidator(unquoted)] | None = None
    max_wait: Seconds = 6
    extended_frames: Switch = False

    @property
    def keywords(self) -> Keywords:
        given = self.model_dump(exclude={"network", "device_name"}, exclude_defaults=True)
        return given | {"name": self.device_name}


def parse_bacnet(table: Keywords, flags: Keywords) -> BacnetSettings:
    """The file's table, with the flags that were given laid over it."""
    aliases = {"name": "device_name", "bbmd_peer": "bbmd_peers"}
    given = {key: value for key, value in table.items() if aliases.get(key) not in flags} | flags
    missing = [key for key in _REQUIRED if key not in given]
    if missing and not table:
        names = ", ".join(f"--{key.replace('_', '-')}" for key in missing)
        raise SettingsError(f"give {names}, or a [bacnet] table in the file of --config")
    try:
        return BacnetSettings.parse(given)
    except SettingsError as error:
        raise SettingsError(f"[bacnet] {error}") from None


def check_bacnet(bacnet: BacnetSettings) -> str:
    """Refuse what cannot work, and return the address at which the router will listen.

    Call it before `open_lobac`, so that a router that cannot start does not disturb the trunk.
    """
    try:
        from aiolobac.bacnet.lan import UdpLan
        from aiolobac.bacnet.router import check_router
    except ModuleNotFoundError as error:  # its message names the extra to install
        raise CommandError(str(error)) from None
    checked = check_router([bacnet.network], **bacnet.keywords)
    UdpLan(checked.interface, checked.port).close()
    return f"{checked.interface.ip}:{checked.port}"


@asynccontextmanager
async def routing_bacnet(node: Node, bacnet: BacnetSettings, address: str) -> AsyncIterator[None]:
    from aiolobac.bacnet import open_router

    async with open_router({bacnet.network: node}, **bacnet.keywords):
        lan = f"network {bacnet.ip_network} at {address}"
        trunk = f"network {bacnet.network} on the trunk"
        say(f"BACnet device {bacnet.device} routes between {lan} and {trunk}")
        say("BACnet/IP has no authentication: whoever reaches that address can command the trunk")
        yield
