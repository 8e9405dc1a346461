"""The grammar of `aiolobac sniff` and `aiolobac decode`."""

from pathlib import Path
from typing import Annotated

import typer

from aiolobac_apps.shell.options import (
    PORT_SETTINGS,
    Duration,
    Json,
    Keywords,
    PortArgument,
    integer,
    with_settings,
)

All = Annotated[bool, typer.Option("--all", "-a", help="Show tokens and polls too.")]
Stations = Annotated[
    list[str] | None,
    typer.Option("--station", metavar="MAC", help="Only frames from or to it. Repeatable."),
]
Types = Annotated[
    list[int] | None,
    typer.Option(
        "--type", metavar="N", parser=integer(0, 0xFF), help="Only this frame type. Repeatable."
    ),
]
UdpPorts = Annotated[
    list[int] | None,
    typer.Option(
        "--udp", metavar="N", parser=integer(0, 0xFFFF), help="Only this UDP port. Repeatable."
    ),
]
Ipv6 = Annotated[bool, typer.Option("--ipv6", help="Only IPv6.")]
Errors = Annotated[bool, typer.Option("--errors", help="Only frames with something wrong.")]
Count = Annotated[
    int | None,
    typer.Option(
        "--count", "-c", metavar="N", parser=integer(1), help="Stop after showing so many frames."
    ),
]
RssiForFcs = Annotated[
    bool,
    typer.Option(
        "--rssi-for-fcs", help="IEEE 802.15.4 frames end in the signal strength, as from TI radios."
    ),
]
Write = Annotated[
    Path | None,
    typer.Option("--write", "-w", metavar="FILE", help="Write every frame as pcapng; - pipes it."),
]


@with_settings([*PORT_SETTINGS, "contexts", "draft", "control", "capture_size", "capture_files"])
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
    from aiolobac_apps.listing.sniff import sniff
    from aiolobac_apps.listing.view import Selection, View
    from aiolobac_apps.shell.runner import run_until_stopped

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
    rssi_for_fcs: RssiForFcs = False,
) -> None:
    """List the frames in a capture, a serial dump or pasted hex."""
    from aiolobac_apps.listing.decode import decode
    from aiolobac_apps.listing.view import Selection, View

    selection = Selection.parse(stations, types, udp_ports, ipv6=ipv6, errors=errors)
    view = View(selection=selection, everything=everything, json=json, count=count, write=write)
    decode(file, settings, view, rssi_for_fcs=rssi_for_fcs)
