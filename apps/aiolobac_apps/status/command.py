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
    watch: Annotated[bool, option("--watch", "Go on, and keep it up to date.")] = False,
    duration: Duration = None,
    json: Json = False,
) -> None:
    """Ask a running node how it is.

    The exit code is 1 if the node is absent or out of the ring.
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
