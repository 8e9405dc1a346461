"""The grammar of `aiolobac bacnet`."""

from pathlib import Path
from types import ModuleType
from typing import Annotated, Literal, get_args

import typer

from aiolobac.settings.keywords import SETTING_INFO, WPAN
from aiolobac_apps.bacnet.router_command import router
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.options import (
    FLAGS,
    Duration,
    Json,
    Keywords,
    PortArgument,
    integer,
    seconds,
    with_settings,
)

bacnet = typer.Typer(
    help="Find, read, watch and write BACnet devices, or route to them.", rich_markup_mode=None
)

_client = with_settings(
    [name for name in FLAGS if SETTING_INFO[name].link not in (None, WPAN) or name == "control"],
    client=True,
)
_DEVICE = "A MAC address, or a device number: below 255, as device:N."
Device = Annotated[str, typer.Argument(metavar="DEVICE", help=_DEVICE)]
More = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[OBJECT|PROPERTY]...",
        help="More objects, and properties such as units or priority-array[8]. A property applies "
        "to the objects before it, and is present-value if left out.",
    ),
]
Slaves = Annotated[
    bool, typer.Option("--slaves", help="Also ask every other address. It slows the trunk.")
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
    slaves: Slaves = False,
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
def objects(
    port: PortArgument,
    settings: Keywords,
    device: Annotated[
        str | None, typer.Argument(metavar="DEVICE", help=f"{_DEVICE} With --csv, all if left out.")
    ] = None,
    csv: Annotated[
        Path | None,
        typer.Option(
            "--csv", metavar="FILE", help="Write a point list with descriptions and state texts."
        ),
    ] = None,
    slaves: Slaves = False,
    as_json: Json = False,
) -> None:
    """List a device's objects, with their names and values."""
    from aiolobac_apps.shell.runner import run

    if csv is not None and as_json:
        raise typer.BadParameter("give --csv or --json, not both")
    if slaves and device is not None:
        raise typer.BadParameter("--slaves is for the whole trunk; leave out DEVICE")
    if csv is not None:
        run(_load_client().export_objects(port, settings, device, csv, slaves=slaves))
    elif device is not None:
        run(_load_client().list_objects(port, settings, device, as_json=as_json))
    else:
        raise typer.BadParameter("give a DEVICE, or --csv FILE for the whole trunk")


@bacnet.command()
@_client
def read(
    port: PortArgument,
    device: Device,
    target: Object,
    settings: Keywords,
    more: More = None,
    as_json: Json = False,
) -> None:
    """Print properties of one or more objects. The property all means every one."""
    from aiolobac_apps.shell.runner import run

    run(_load_client().read(port, settings, device, target, *more or (), as_json=as_json))


@bacnet.command()
@_client
def watch(
    port: PortArgument,
    device: Device,
    target: Object,
    settings: Keywords,
    more: More = None,
    interval: Annotated[
        float,
        typer.Option("--interval", "-i", metavar="SECONDS", parser=seconds, help="Between polls."),
    ] = 2,
    poll: Annotated[bool, typer.Option("--poll", help="Poll even if the device has COV.")] = False,
    count: Annotated[
        int | None,
        typer.Option("--count", "-c", metavar="N", parser=integer(1), help="Stop after N lines."),
    ] = None,
    duration: Duration = None,
    as_json: Json = False,
) -> None:
    """Print values, and again whenever they change or can no longer be read."""
    from aiolobac_apps.shell.runner import run_until_stopped

    words = target, *(more or ())
    options = {"interval": interval, "poll": poll, "count": count, "duration": duration}
    run_until_stopped(
        _load_client().watch(port, settings, device, *words, as_json=as_json, **options)
    )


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
