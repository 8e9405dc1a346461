"""The grammar of `aiolobac bacnet router`."""

from typing import Annotated, Any

import typer

from aiolobac_apps.router.options import ROUTER_FLAGS, with_border
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.options import (
    Duration,
    Keywords,
    PortArgument,
    integer,
    seconds,
    with_settings,
)
from aiolobac_apps.shell.service_options import Metrics


def _option(flag: str, text: str, **more: Any) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="BACnet", **more)


def _number(flag: str, text: str, least: int, most: int) -> Any:
    return _option(flag, text, metavar="N", parser=integer(least, most))


@with_settings(ROUTER_FLAGS, tables=["border"])
@with_border
def router(
    port: PortArgument,
    settings: Keywords,
    border: Keywords,
    device: Annotated[int, _number("--device", "The router's own device number.", 0, 0x3FFFFE)],
    network: Annotated[int, _number("--network", "The trunk's network number.", 1, 0xFFFE)],
    ip: Annotated[
        str,
        _option("--ip", "This host on the LAN: 192.0.2.1/24[:PORT].", metavar="ADDRESS/LENGTH"),
    ],
    ip_network: Annotated[int, _number("--ip-network", "The LAN's network number.", 1, 0xFFFE)],
    device_name: Annotated[
        str | None, _option("--device-name", "The router's own object name.", metavar="NAME")
    ] = None,
    bbmd: Annotated[bool, _option("--bbmd", "Accept foreign devices.")] = False,
    max_wait: Annotated[
        float,
        _option(
            "--max-wait", "Drop what cannot leave within this.", metavar="SECONDS", parser=seconds
        ),
    ] = 6,
    extended_frames: Annotated[
        bool, _option("--extended-frames", "Send long messages, which old devices cannot read.")
    ] = False,
    metrics: Metrics = None,
    duration: Duration = None,
) -> None:
    """Route between BACnet/IP and the trunk. BACnet/IP has no authentication."""
    from aiolobac_apps.shell.runner import run_until_stopped

    try:
        from aiolobac_apps.bacnet.router_service import route
    except ModuleNotFoundError as error:  # it names the extra
        raise CommandError(str(error)) from None

    options = {
        "device": device,
        "ip": ip,
        "ip_network": ip_network,
        "name": device_name,
        "bbmd": bbmd,
        "max_wait": max_wait,
        "extended_frames": extended_frames,
    }
    run_until_stopped(route(port, settings, border, network, options, metrics, duration))
