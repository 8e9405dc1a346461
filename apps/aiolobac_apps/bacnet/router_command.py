"""The grammar of `aiolobac bacnet router`."""

from typing import Annotated, Any

import typer

from aiolobac_apps.router.options import ROUTER_FLAGS, RouterPort, require_port, with_border
from aiolobac_apps.shell.options import Duration, Keywords, Metrics, integer, seconds, with_settings


def _option(flag: str, text: str, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(flag, help=text, metavar=metavar, rich_help_panel="BACnet", **more)


def _number(flag: str, text: str, least: int, most: int) -> Any:
    return _option(flag, text, "N", parser=integer(least, most))


@with_settings(ROUTER_FLAGS, tables=["border", "bacnet"])
@with_border
def router(
    settings: Keywords,
    border: Keywords,
    bacnet: Keywords,
    port: RouterPort = None,
    device: Annotated[
        int | None, _number("--device", "The router's own device number.", 0, 0x3FFFFE)
    ] = None,
    network: Annotated[
        int | None, _number("--network", "The trunk's network number.", 1, 0xFFFE)
    ] = None,
    ip: Annotated[
        str | None, _option("--ip", "This host on the LAN: 192.0.2.1/24[:PORT].", "ADDRESS/LENGTH")
    ] = None,
    ip_network: Annotated[
        int | None, _number("--ip-network", "The LAN's network number.", 1, 0xFFFE)
    ] = None,
    device_name: Annotated[
        str | None, _option("--device-name", "The router's own object name.", "NAME")
    ] = None,
    bbmd: Annotated[
        bool | None, _option("--bbmd/--no-bbmd", "Be a BBMD, which accepts foreign devices.")
    ] = None,
    bbmd_peers: Annotated[
        list[str] | None,
        _option(
            "--bbmd-peer", "Be a BBMD, and share broadcasts with this one. Repeatable.", "ADDRESS"
        ),
    ] = None,
    foreign: Annotated[
        str | None, _option("--foreign", "Register as a foreign device with this BBMD.", "ADDRESS")
    ] = None,
    max_wait: Annotated[
        float | None,
        _option(
            "--max-wait",
            "Drop what cannot leave within this; 6 s by default.",
            "SECONDS",
            parser=seconds,
        ),
    ] = None,
    extended_frames: Annotated[
        bool | None,
        _option(
            "--extended-frames/--no-extended-frames",
            "Send long messages, which old devices cannot read.",
        ),
    ] = None,
    metrics: Metrics = None,
    duration: Duration = None,
) -> None:
    """Route between BACnet/IP and the trunk. BACnet/IP has no authentication.

    It needs --device, --network, --ip and --ip-network, as flags or in a [bacnet] table.
    """
    from aiolobac_apps.router.bacnet import parse_bacnet
    from aiolobac_apps.router.service import route
    from aiolobac_apps.shell.runner import run_until_stopped

    flags = {
        "device": device,
        "network": network,
        "ip": ip,
        "ip_network": ip_network,
        "device_name": device_name,
        "bbmd": bbmd,
        "bbmd_peers": bbmd_peers or None,
        "foreign": foreign,
        "max_wait": max_wait,
        "extended_frames": extended_frames,
    }
    port = require_port(port)
    checked = parse_bacnet(bacnet, {key: flag for key, flag in flags.items() if flag is not None})
    run_until_stopped(route(port, settings, border, duration, metrics, checked))
