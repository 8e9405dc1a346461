"""The grammar of `aiolobac extcap`, and of the calls that Wireshark makes to it."""

from pathlib import Path
from typing import Annotated

import typer

from aiolobac_apps.shell.options import Keywords, argument, option, with_settings
from aiolobac_apps.shell.output import say

extcap = typer.Typer(help="Let Wireshark capture from a trunk.", rich_markup_mode=None)

Folder = Annotated[
    Path | None, option("--dir FOLDER", "Wireshark's extcap folder, if not the usual.")
]


@extcap.command()
def install(
    ports: Annotated[
        list[str] | None, argument("[PORT]...", "More ports to list, such as tcp://HOST:PORT.")
    ] = None,
    folder: Folder = None,
) -> None:
    """Add the serial ports to Wireshark's capture interfaces."""
    from aiolobac_apps.extcap import launcher

    for path in launcher.install(folder, ports or []):
        say(f"Installed {path}")
    say("Restart Wireshark, and choose an interface named BACnet MS/TP.")


@extcap.command()
def uninstall(folder: Folder = None) -> None:
    """Remove the ports from Wireshark again."""
    from aiolobac_apps.extcap import launcher

    removed = launcher.uninstall(folder)
    for line in [f"Removed {path}" for path in removed] or ["It was not installed."]:
        say(line)


# Each release of Wireshark adds options, such as --extcap-version and --log-level.
@extcap.command(
    hidden=True, context_settings={"ignore_unknown_options": True, "allow_extra_args": True}
)
@with_settings(["baud", "contexts", "draft", "keep_rts"])
def answer(
    settings: Keywords,
    more_ports: Annotated[list[str] | None, typer.Option("--also")] = None,
    interface: Annotated[str, typer.Option("--extcap-interface")] = "",
    link_types: Annotated[bool, typer.Option("--extcap-dlts")] = False,
    options: Annotated[bool, typer.Option("--extcap-config")] = False,
    capture_filter: Annotated[str, typer.Option("--extcap-capture-filter")] = "",
    capture: Annotated[bool, typer.Option("--capture")] = False,
    fifo: Path | None = None,
    port: str = "",
) -> None:
    """Answer Wireshark, as extcap(4) says."""
    from aiolobac_apps.extcap import protocol

    if capture and fifo:
        from aiolobac_apps.extcap.capture import capture_into

        capture_into(fifo, port or protocol.port_of(interface), settings, capture_filter)
        return
    if link_types:
        lines = [protocol.LINK_TYPE]
    elif options:
        lines = protocol.options(interface)
    elif interface:
        lines = [protocol.NO_FILTER] if capture_filter else []
    else:
        lines = protocol.interfaces(more_ports or [])
    for line in lines:
        say(line)
