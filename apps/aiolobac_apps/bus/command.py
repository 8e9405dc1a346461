"""The grammar of `aiolobac bus`."""

import sys
from pathlib import Path
from typing import Annotated

from aiolobac_apps.shell.options import (
    Duration,
    Json,
    Seed,
    bit_rate,
    integer,
    option,
    seconds_or_zero,
)

DEFAULT_PTYS = 0 if sys.platform == "win32" else 4


def bus(
    ports: Annotated[
        int, option("--ports N", "How many ptys to make.", integer(0, 128))
    ] = DEFAULT_PTYS,
    directory: Annotated[
        Path | None, option("--dir DIR", "Name the ptys DIR/port0, DIR/port1, ...")
    ] = None,
    tcp: Annotated[
        int, option("--tcp N", "The loopback TCP port; 0 is any.", integer(0, 65535))
    ] = 0,
    baud: Annotated[
        int, option("--baud RATE", "The rate of TCP clients, and of ptys that set none.", bit_rate)
    ] = 115200,
    bit_error_rate: Annotated[
        float, option("--bit-error-rate P", "The chance that a bit flips.")
    ] = 0,
    drop_rate: Annotated[float, option("--drop-rate P", "The chance that a frame is lost.")] = 0,
    echo: Annotated[bool, option("--echo", "Every port hears itself.")] = False,
    latency: Annotated[
        float,
        option(
            "--latency SECONDS", "Deliver octets only this often, as USB does.", seconds_or_zero
        ),
    ] = 0,
    cuts: Annotated[
        list[str] | None,
        option("--cut N:FROM-TO", "Cut pty N off between these seconds. Repeatable."),
    ] = None,
    seed: Seed = 0,
    duration: Duration = None,
    json: Json = False,
) -> None:
    """Run a simulated trunk, with ptys and a local TCP port."""
    from aiolobac.testing import LoopbackBus
    from aiolobac_apps.bus.segment import Cut, serve
    from aiolobac_apps.shell.runner import run_until_stopped

    segment = LoopbackBus(
        baud,
        seed=seed,
        bit_error_rate=bit_error_rate,
        drop_rate=drop_rate,
        echo=echo,
        latency=latency,
    )
    outages = [Cut.parse(text, ports) for text in cuts or ()]
    run_until_stopped(serve(segment, ports, directory, tcp, outages, duration, as_json=json))
