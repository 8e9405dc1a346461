"""The grammar of `aiolobac scan`."""

from pathlib import Path
from typing import Annotated

import typer

from aiolobac_apps.shell.options import (
    PORT_SETTINGS,
    Duration,
    Json,
    Keywords,
    argument,
    option,
    with_settings,
)

_FOR_REPORT = "Shown at the top of the report."


@with_settings([*PORT_SETTINGS, "draft", "control", "mac", "max_master"])
def scan(
    source: Annotated[str, argument("PORT", "A port, or any file that `decode` reads.")],
    settings: Keywords,
    duration: Duration = None,
    watch: Annotated[bool, option("--watch", "Keep the report up to date until Ctrl-C.")] = False,
    json: Json = False,
    html: Annotated[Path | None, option("--html FILE", "Also write a report, with plots.")] = None,
    check: Annotated[bool, option("--check", "Exit with 1 if there is a fault.")] = False,
    identify: Annotated[
        bool, option("--identify", "Also ask each device for its name. This transmits.")
    ] = False,
    site: Annotated[str, option("--site TEXT", _FOR_REPORT)] = "",
    panel: Annotated[str, option("--panel TEXT", _FOR_REPORT)] = "",
    technician: Annotated[str, option("--technician TEXT", _FOR_REPORT)] = "",
) -> None:
    """Show who is on a trunk and what is wrong with it.

    It finds the baud rate, and listens for 10 seconds. It transmits only with --identify. If a
    running node holds the port, it goes through that node.
    """
    from aiolobac_apps.scan.scanning import Outputs, is_capture, scan_file, scan_port
    from aiolobac_apps.scan.tables import Heading
    from aiolobac_apps.shell.runner import run_until_stopped

    outputs = Outputs(json, html, check, Heading(site, panel, technician))
    if not is_capture(source):
        run_until_stopped(
            scan_port(source, settings, outputs, duration, watch=watch, identify=identify)
        )
    elif watch or duration or identify:
        raise typer.BadParameter("--watch, --duration and --identify are for a port, not a file")
    else:
        scan_file(Path(source), settings, outputs)
