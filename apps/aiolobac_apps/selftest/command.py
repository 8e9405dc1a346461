"""The grammar of `aiolobac selftest`."""

from typing import Annotated

import typer

from aiolobac_apps.shell.options import Json, Keywords, with_settings


@with_settings(["baud", "rs485", "keep_rts"], client=True)
def selftest(
    port_a: Annotated[str, typer.Argument(metavar="PORT_A", help="One adapter.")],
    port_b: Annotated[str, typer.Argument(metavar="PORT_B", help="Another, wired to it.")],
    settings: Keywords,
    json: Json = False,
) -> None:
    """Test whether two adapters are fit for a trunk.

    Wire them to each other and to nothing else: it sends, and refuses a line that has traffic.
    It measures echo, latency, turnaround and full-size frames at every rate, or at --baud.
    """
    from aiolobac_apps.selftest.report import try_ports
    from aiolobac_apps.shell.runner import run

    run(try_ports(port_a, port_b, settings, as_json=json))
