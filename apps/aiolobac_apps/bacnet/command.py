"""The grammar of `aiolobac bacnet`."""

from pathlib import Path
from typing import Annotated, Literal, get_args

import typer

from aiolobac.settings.keywords import SETTING_INFO, WPAN
from aiolobac_apps.router.command import bacnet_router
from aiolobac_apps.shell.exits import load_client
from aiolobac_apps.shell.options import (
    FLAGS,
    Duration,
    Json,
    Keywords,
    PortArgument,
    argument,
    integer,
    option,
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
_DEVICE = "A MAC address, or a device number. Write a number below 255 as device:N."
Device = Annotated[str, argument("DEVICE", _DEVICE)]
More = Annotated[
    list[str] | None,
    argument(
        "[OBJECT|PROPERTY]...",
        "More objects, and properties such as units or priority-array[8]. A property applies "
        "to the objects before it, and is present-value if left out.",
    ),
]
Slaves = Annotated[bool, option("--slaves", "Also ask every other address. It slows the trunk.")]
Object = Annotated[str, argument("OBJECT", "An object: analog-value,1, AV1 or device.")]
ValueType = Literal[
    "boolean", "unsigned", "integer", "real", "double", "octets", "text", "enumerated", "date",
    "time",
]  # fmt: skip


@bacnet.command()
@_client
def devices(
    port: PortArgument,
    settings: Keywords,
    slaves: Slaves = False,
    local: Annotated[bool, option("--local", "Do not ask beyond routers.")] = False,
    timeout: Annotated[
        float, option("--timeout -W SECONDS", "How long to wait for more answers.", seconds)
    ] = 2,
    as_json: Json = False,
) -> None:
    """List the devices, with their vendors, models and names."""
    from aiolobac_apps.shell.runner import run

    scope = {"slaves": slaves, "local": local, "quiet": timeout}
    run(load_client("bacnet").list_devices(port, settings, as_json=as_json, **scope))


@bacnet.command()
@_client
def objects(
    port: PortArgument,
    settings: Keywords,
    device: Annotated[
        str | None, argument("DEVICE", f"{_DEVICE} With --csv, all if left out.")
    ] = None,
    csv: Annotated[
        Path | None, option("--csv FILE", "Write a point list with descriptions and state texts.")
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
        run(load_client("bacnet").export_objects(port, settings, device, csv, slaves=slaves))
    elif device is not None:
        run(load_client("bacnet").list_objects(port, settings, device, as_json=as_json))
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

    run(load_client("bacnet").read(port, settings, device, target, *more or (), as_json=as_json))


@bacnet.command()
@_client
def watch(
    port: PortArgument,
    device: Device,
    target: Object,
    settings: Keywords,
    more: More = None,
    interval: Annotated[
        float, option("--interval -i SECONDS", "The time between polls.", seconds)
    ] = 2,
    poll: Annotated[bool, option("--poll", "Poll even if the device has COV.")] = False,
    count: Annotated[int | None, option("--count -c N", "Stop after N lines.", integer(1))] = None,
    duration: Duration = None,
    as_json: Json = False,
) -> None:
    """Print values, and again whenever they change or can no longer be read."""
    from aiolobac_apps.shell.runner import run_until_stopped

    words = target, *(more or ())
    options = {"interval": interval, "poll": poll, "count": count, "duration": duration}
    run_until_stopped(
        load_client("bacnet").watch(port, settings, device, *words, as_json=as_json, **options)
    )


@bacnet.command()
@_client
def write(
    port: PortArgument,
    device: Device,
    target: Object,
    settings: Keywords,
    first: Annotated[str | None, argument("PROPERTY", "The default is present-value.")] = None,
    second: Annotated[str | None, argument("VALUE", "The value, such as 21.5 or active.")] = None,
    priority: Annotated[
        int | None,
        option(
            "--priority -p N",
            "1, the highest, to 16. With none, the device takes 16.",
            integer(1, 16),
        ),
    ] = None,
    relinquish: Annotated[
        bool, option("--relinquish", "Give up the priority, in place of a VALUE.")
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
    client = load_client("bacnet")
    arguments = client.WriteArguments.parse(target, words, priority, kind, relinquish=relinquish)
    run(client.write(port, settings, device, arguments, as_json=as_json))


bacnet.command("router")(bacnet_router)
