"""The grammar of `aiolobac selftest`."""

from typing import Annotated

from aiolobac_apps.shell.options import Json, Keywords, argument, with_settings


@with_settings(["baud", "rs485", "keep_rts"], client=True)
def selftest(
    port_a: Annotated[str, argument("PORT_A", "The first adapter.")],
    port_b: Annotated[str, argument("PORT_B", "The second adapter.")],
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
