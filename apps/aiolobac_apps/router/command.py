"""The grammar of `aiolobac router` and `aiolobac bacnet router`."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from aiolobac_apps.shell.options import (
    FLAGS,
    Duration,
    Keywords,
    Metrics,
    argument,
    integer,
    option,
    seconds,
    with_flags,
    with_settings,
)

_SETTINGS = [name for name in FLAGS if name not in ("router_discovery", "temporary_addresses")]
_PORT = "A serial device or a URL. If left out, the port in --config's file."
RouterPort = Annotated[str | None, argument("PORT", _PORT)]


def _border(kind: Any, usage: str, text: str) -> Any:
    return Annotated[kind | None, option(usage, text, panel="Border router")]


def _bacnet(kind: Any, usage: str, text: str, parser: Callable[[str], object] | None = None) -> Any:
    return Annotated[kind | None, option(usage, text, parser, "BACnet")]


_BORDER = {
    "prefix": _border(str, "--prefix PREFIX", "The trunk's /64. The default is a fixed local one."),
    "tun": _border(str, "--tun NAME", "Connect this host through a new TUN device."),
    "lan": _border(str, "--lan IFACE", "Let this interface's LAN reach the stations by name."),
    "name": _border(str, "--name NAME", "Stations are NAME-MAC.local; by default the TUN's name."),
    "groups": _border(
        list[str], "--group GROUP", "Forward this group in place of ff05::fd, or none. Repeatable."
    ),
}
_BACNET = {
    "device": _bacnet(int, "--device N", "The router's own device number.", integer(0, 0x3FFFFE)),
    "network": _bacnet(int, "--network N", "The trunk's network number.", integer(1, 0xFFFE)),
    "ip": _bacnet(str, "--ip ADDRESS/LENGTH", "This host on the LAN: 192.0.2.1/24[:PORT]."),
    "ip_network": _bacnet(int, "--ip-network N", "The LAN's network number.", integer(1, 0xFFFE)),
    "device_name": _bacnet(str, "--device-name NAME", "The router's own object name."),
    "bbmd": _bacnet(bool, "--bbmd/--no-bbmd", "Be a BBMD, which accepts foreign devices."),
    "bbmd_peers": _bacnet(
        list[str],
        "--bbmd-peer ADDRESS",
        "Be a BBMD, and share broadcasts with this one. Repeatable.",
    ),
    "foreign": _bacnet(str, "--foreign ADDRESS", "Register as a foreign device with this BBMD."),
    "max_wait": _bacnet(
        float,
        "--max-wait SECONDS",
        "Drop a message that waits longer than this. The default is 6 s.",
        seconds,
    ),
    "extended_frames": _bacnet(
        bool,
        "--extended-frames/--no-extended-frames",
        "Send long messages, which old devices cannot read.",
    ),
}


@with_settings(_SETTINGS, tables=["border", "bacnet"])
@with_flags("border", _BORDER)
def router(
    border: Keywords,
    settings: Keywords,
    bacnet: Keywords,
    port: RouterPort = None,
    duration: Duration = None,
    metrics: Metrics = None,
) -> None:
    """Run the trunk's IPv6 router.

    With --tun it connects the trunk to this computer, and with --lan to a LAN too.

    If the file of --config has a [bacnet] table, this runs the BACnet router too.
    """
    from aiolobac_apps.router.bacnet import parse_bacnet
    from aiolobac_apps.router.service import route
    from aiolobac_apps.shell.runner import run_until_stopped

    port = _require_port(port)
    checked = parse_bacnet(bacnet, {}) if bacnet else None
    run_until_stopped(route(port, settings, border, duration, metrics, checked))


@with_settings(_SETTINGS, tables=["border", "bacnet"])
@with_flags("border", _BORDER)
@with_flags("flags", _BACNET)
def bacnet_router(
    flags: Keywords,
    border: Keywords,
    settings: Keywords,
    bacnet: Keywords,
    port: RouterPort = None,
    metrics: Metrics = None,
    duration: Duration = None,
) -> None:
    """Route between BACnet/IP and the trunk. BACnet/IP has no authentication.

    It needs --device, --network, --ip and --ip-network, as flags or in a [bacnet] table.
    """
    from aiolobac_apps.router.bacnet import parse_bacnet
    from aiolobac_apps.router.service import route
    from aiolobac_apps.shell.runner import run_until_stopped

    port = _require_port(port)
    run_until_stopped(route(port, settings, border, duration, metrics, parse_bacnet(bacnet, flags)))


def _require_port(port: str | None) -> str:
    if port is None:
        raise typer.BadParameter("give it, or set port in the file of --config", param_hint="PORT")
    return port
