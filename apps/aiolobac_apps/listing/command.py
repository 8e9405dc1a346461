"""The grammar of `aiolobac sniff` and `aiolobac decode`."""

from pathlib import Path
from typing import Annotated

from aiolobac_apps.shell.options import (
    PORT_SETTINGS,
    Duration,
    Json,
    Keywords,
    PortArgument,
    argument,
    integer,
    option,
    with_flags,
    with_settings,
)

_VIEW = {
    "everything": Annotated[bool, option("--all -a", "Show tokens and polls too.")],
    "stations": Annotated[
        list[str] | None,
        option("--station MAC", "Only frames from or to this station. Repeatable."),
    ],
    "types": Annotated[
        list[int] | None, option("--type N", "Only this frame type. Repeatable.", integer(0, 0xFF))
    ],
    "udp_ports": Annotated[
        list[int] | None, option("--udp N", "Only this UDP port. Repeatable.", integer(0, 0xFFFF))
    ],
    "ipv6": Annotated[bool, option("--ipv6", "Only IPv6.")],
    "errors": Annotated[bool, option("--errors", "Only frames with something wrong.")],
    "json": Json,
    "write": Annotated[
        Path | None,
        option("--write -w FILE", "Write every frame to this pcapng file; - is standard output."),
    ],
    "count": Annotated[
        int | None, option("--count -c N", "Stop after showing N frames.", integer(1))
    ],
}
_RSSI = "IEEE 802.15.4 frames end in the signal strength, as from TI radios."


@with_settings([*PORT_SETTINGS, "contexts", "draft", "control", "capture_size", "capture_files"])
@with_flags("view", _VIEW)
def sniff(
    port: PortArgument, settings: Keywords, view: Keywords, duration: Duration = None
) -> None:
    """List the frames on a trunk, without transmitting."""
    from aiolobac_apps.listing.sniff import sniff
    from aiolobac_apps.listing.view import View
    from aiolobac_apps.shell.runner import run_until_stopped

    run_until_stopped(sniff(port, settings, View.parse(**view), duration))


@with_settings(["contexts", "draft"])
@with_flags("view", _VIEW)
def decode(
    file: Annotated[Path, argument("FILE", "pcap, pcapng, raw or hex; - is standard input.")],
    settings: Keywords,
    view: Keywords,
    rssi_for_fcs: Annotated[bool, option("--rssi-for-fcs", _RSSI)] = False,
) -> None:
    """List the frames in a capture, a serial dump or pasted hex."""
    from aiolobac_apps.listing.decode import decode
    from aiolobac_apps.listing.view import View

    decode(file, settings, View.parse(**view), rssi_for_fcs=rssi_for_fcs)
