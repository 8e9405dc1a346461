"""The commands that never transmit."""

from pathlib import Path
from typing import Annotated

import typer

from aiolobac_apps.cli.options import Duration, Json, Keywords, PortArgument, with_settings

_PORT_SETTINGS = ("baud", "rs485", "detection_timeout")

All = Annotated[bool, typer.Option("--all", "-a", help="Show tokens and polls too.")]
Stations = Annotated[
    list[str] | None,
    typer.Option("--station", metavar="MAC", help="Only frames from or to it. Repeatable."),
]
Types = Annotated[
    list[int] | None, typer.Option("--type", metavar="N", help="Only this frame type. Repeatable.")
]
UdpPorts = Annotated[
    list[int] | None, typer.Option("--udp", metavar="N", help="Only this UDP port. Repeatable.")
]
Ipv6 = Annotated[bool, typer.Option("--ipv6", help="Only IPv6.")]
Errors = Annotated[bool, typer.Option("--errors", help="Only frames with something wrong.")]
Count = Annotated[
    int | None,
    typer.Option("--count", "-c", metavar="N", min=1, help="Stop after showing so many frames."),
]
Write = Annotated[
    Path | None,
    typer.Option("--write", "-w", metavar="FILE", help="Write every frame as pcapng; - pipes it."),
]


@with_settings([*_PORT_SETTINGS, "contexts", "draft"])
def sniff(
    port: PortArgument,
    settings: Keywords,
    everything: All = False,
    stations: Stations = None,
    types: Types = None,
    udp_ports: UdpPorts = None,
    ipv6: Ipv6 = False,
    errors: Errors = False,
    json: Json = False,
    write: Write = None,
    count: Count = None,
    duration: Duration = None,
) -> None:
    """List the frames on a trunk, without transmitting."""
    from aiolobac_apps.listing import Selection, View
    from aiolobac_apps.runner import run_until_stopped
    from aiolobac_apps.sniff import sniff

    selection = Selection.parse(stations, types, udp_ports, ipv6=ipv6, errors=errors)
    view = View(selection=selection, everything=everything, json=json, count=count, write=write)
    run_until_stopped(sniff(port, settings, view, duration))


@with_settings(["contexts", "draft"])
def decode(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="pcap, pcapng, raw or hex; - is standard input.")
    ],
    settings: Keywords,
    everything: All = False,
    stations: Stations = None,
    types: Types = None,
    udp_ports: UdpPorts = None,
    ipv6: Ipv6 = False,
    errors: Errors = False,
    json: Json = False,
    write: Write = None,
    count: Count = None,
) -> None:
    """List the frames in a capture, a serial dump or pasted hex."""
    from aiolobac_apps.decode import decode
    from aiolobac_apps.listing import Selection, View

    selection = Selection.parse(stations, types, udp_ports, ipv6=ipv6, errors=errors)
    view = View(selection=selection, everything=everything, json=json, count=count, write=write)
    decode(file, settings, view)


@with_settings([*_PORT_SETTINGS, "draft"])
def scan(
    source: Annotated[
        str, typer.Argument(metavar="PORT", help="A port, or any file that `decode` reads.")
    ],
    settings: Keywords,
    duration: Duration = None,
    watch: Annotated[bool, typer.Option("--watch", help="Go on, and keep it up to date.")] = False,
    json: Json = False,
) -> None:
    """Show who is on a trunk and what is wrong with it.

    It finds the baud rate, listens for 10 seconds and never transmits.
    """
    from aiolobac_apps.runner import run_until_stopped
    from aiolobac_apps.scan import is_capture, scan_file, scan_port

    if not is_capture(source):
        run_until_stopped(scan_port(source, settings, duration=duration, watch=watch, as_json=json))
    elif watch or duration:
        raise typer.BadParameter("--watch and --duration are for a port, not a file")
    else:
        scan_file(Path(source), settings, as_json=json)
