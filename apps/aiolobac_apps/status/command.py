"""The grammar of `aiolobac status`."""

from typing import Annotated

import typer

from aiolobac_apps.shell.options import Duration, Json, Keywords, argument, option, with_settings


@with_settings(["control"], client=True)
def status(
    settings: Keywords,
    port: Annotated[
        str | None, argument("[PORT]", "The node's port. Without it, list the nodes.")
    ] = None,
    watch: Annotated[bool, option("--watch", "Keep the status up to date until Ctrl-C.")] = False,
    duration: Duration = None,
    json: Json = False,
) -> None:
    """Ask a running node how it is.

    The exit code is 1 if the node is not running, or has a problem.
    """
    from aiolobac_apps.shell.runner import run, run_until_stopped
    from aiolobac_apps.status.inquiry import Inquiry

    if duration and not watch:
        raise typer.BadParameter("--duration is for --watch")
    inquiry = Inquiry(port, settings, as_json=json)
    if watch:
        run_until_stopped(inquiry.watch(duration))
    else:
        run(inquiry.once())
    if not inquiry.healthy:
        raise typer.Exit(1)
