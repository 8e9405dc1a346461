"""The grammar of `aiolobac bacnet`."""

from types import ModuleType
from typing import Annotated, Literal, get_args

import typer

from aiolobac.settings.keywords import SETTING_INFO, WPAN
from aiolobac_apps.bacnet.router_command import router
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.options import (
    FLAGS,
    Json,
    Keywords,
    PortArgument,
    integer,
    seconds,
    with_settings,
)

bacnet = typer.Typer(
    help="Find, read and write BACnet devices, or route to them.", rich_markup_mode=None
)

_client = with_settings(
    [name for name in FLAGS if SETTING_INFO[name].link not in (None, WPAN) or name == "control"],
    client=True,
)
Device = Annotated[
    str,
    typer.Argument(
        metavar="DEVICE", help="A MAC address, or a device number: below 255, as device:N."
    ),
]
Object = Annotated[
    str, typer.Argument(metavar="OBJECT", help="Such as analog-value,1 or AV1; or device.")
]
ValueType = Literal[
    "boolean", "unsigned", "integer", "real", "double", "octets", "text", "enumerated", "date",
    "time",
]  # fmt: skip


def _load_client() -> ModuleType:
    try:
        import aiolobac.bacnet  # noqa: F401
    except ModuleNotFoundError as error:
        raise CommandError(str(error)) from None
    from aiolobac_apps.bacnet import client

    return client


@bacnet.command()
@_client
def devices(
    port: PortArgument,
    settings: Keywords,
    slaves: Annotated[
        bool, typer.Option("--slaves", help="Also ask every other address. It slows the trunk.")
    ] = False,
    local: Annotated[bool, typer.Option("--local", help="Do not ask beyond routers.")] = False,
    timeout: Annotated[
        float,
        typer.Option(
            "--timeout", "-W", metavar="SECONDS", parser=seconds, help="To wait for more answers."
        ),
    ] = 2,
    as_json: Json = False,
) -> None:
    """List the devices, with their vendors, models and names."""
    from aiolobac_apps.shell.runner import run

    scope = {"slaves": slaves, "local": local, "quiet": timeout}
    run(_load_client().list_devices(port, settings, as_json=as_json, **scope))


@bacnet.command()
@_client
def objects(port: PortArgument, device: Device, settings: Keywords, as_json: Json = False) -> None:
    """List a device's objects, with their names and values."""
    from aiolobac_apps.shell.runner import run

    run(_load_client().list_objects(port, settings, device, as_json=as_json))


@bacnet.command()
@_client
def read(
    port: PortArgument,
    device: Device,
    target: Object,
    settings: Keywords,
    name: Annotated[
        str, typer.Argument(metavar="PROPERTY", help="Such as units, or priority-array[8].")
    ] = "present-value",
    as_json: Json = False,
) -> None:
    """Print a property."""
    from aiolobac_apps.shell.runner import run

    run(_load_client().read(port, settings, device, target, name, as_json=as_json))


@bacnet.command()
@_client
def write(
    port: PortArgument,
    device: Device,
    target: Object,
    settings: Keywords,
    first: Annotated[
        str | None, typer.Argument(metavar="PROPERTY", help="If left out, present-value.")
    ] = None,
    second: Annotated[
        str | None, typer.Argument(metavar="VALUE", help="Such as 21.5, or active.")
    ] = None,
    priority: Annotated[
        int | None,
        typer.Option(
            "--priority",
            "-p",
            metavar="N",
            parser=integer(1, 16),
            help="1, the highest, to 16. With none, the device takes 16.",
        ),
    ] = None,
    relinquish: Annotated[
        bool, typer.Option("--relinquish", help="Give up the priority, in place of a VALUE.")
    ] = False,
    kind: Annotated[
        ValueType | None,
        typer.Option(
            "--type",
            metavar="TYPE",
            case_sensitive=False,
            help=f"For a proprietary property: {', '.join(get_args(ValueType))}.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a property, or relinquish it."""
    from aiolobac_apps.shell.runner import run

    words = [word for word in (first, second) if word is not None]
    arguments = _load_client().WriteArguments.parse(
        target, words, priority, kind, relinquish=relinquish
    )
    run(_load_client().write(port, settings, device, arguments, as_json=as_json))


bacnet.command()(router)
