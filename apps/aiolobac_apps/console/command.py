"""The grammar of `aiolobac console`."""

from aiolobac_apps.shell.options import Keywords, PortArgument, with_settings


@with_settings()
def console(port: PortArgument, settings: Keywords) -> None:
    """Stay in the ring while you type commands."""
    from aiolobac_apps.console.prompt import interact
    from aiolobac_apps.shell.runner import run_until_stopped

    run_until_stopped(interact(port, settings))
