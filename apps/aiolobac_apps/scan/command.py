"""The grammar of `aiolobac scan`."""

from pathlib import Path
from typing import Annotated

import typer

from aiolobac_apps.shell.options import (
    PORT_SETTINGS,
    Duration,
    Json,
    Keywords,
    with_settings,
)

_FOR_REPORT = "Shown at the top of the report."


@with_settings([*PORT_SETTINGS, "draft", "control", "mac", "max_master"])
def scan(
    source: Annotated[
        str, typer.Argument(metavar="PORT", help="A port, or any file that `decode` reads.")
    ],
    settings: Keywords,
    duration: Duration = None,
    watch: Annotated[bool, typer.Option("--watch", help="Go on, and keep it up to date.")] = False,
    json: Json = False,
    html: Annotated[
        Path | None, typer.Option("--html", metavar="FILE", help="Also write a report, with plots.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 if there is a fault.")
    ] = False,
    identify: Annotated[
        bool, typer.Option("--identify", help="Then ask the devices' names. This transmits.")
    ] = False,
    site: Annotated[str, typer.Option("--site", metavar="TEXT", help=_FOR_REPORT)] = "",
    panel: Annotated[str, typer.Option("--panel", metavar="TEXT", help=_FOR_REPORT)] = "",
    technician: Annotated[str, typer.Option("--technician", metavar="TEXT", help=_FOR_REPORT)] = "",
) -> None:
    """Show who is on a trunk and what is wrong with it.

    It finds the baud rate, and listens for 10 seconds. It transmits only with --identify. If a
    running node holds the port, it goes through that node.
    """
    from aiolobac_apps.scan.scanning import is_capture, scan_file, scan_port
    from aiolobac_apps.scan.tables import Heading
    from aiolobac_apps.shell.runner import run_until_stopped

    heading = Heading(site, panel, technician)
    if not is_capture(source):
        run_until_stopped(
            scan_port(
                source,
                settings,
                duration=duration,
                watch=watch,
                as_json=json,
                html=html,
                check=check,
                identify=identify,
                heading=heading,
            )
        )
    elif watch or duration or identify:
        raise typer.BadParameter("--watch, --duration and --identify are for a port, not a file")
    else:
        scan_file(Path(source), settings, as_json=json, html=html, check=check, heading=heading)
