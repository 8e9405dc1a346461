"""The grammar of `aiolobac bus`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from aiolobac_apps.shell.options import Duration, Json, Seed, bit_rate, integer, seconds_or_zero

DEFAULT_PTYS = 0 if sys.platform == "win32" else 4


def bus(
    ports: Annotated[
        int,
        typer.Option("--ports", metavar="N", parser=integer(0, 128), help="How many ptys to make."),
    ] = DEFAULT_PTYS,
    directory: Annotated[
        Path | None,
        typer.Option("--dir", metavar="DIR", help="Link to them from DIR/port0, DIR/port1, ..."),
    ] = None,
    tcp: Annotated[
        int,
        typer.Option(
            "--tcp", metavar="N", parser=integer(0, 65535), help="The loopback TCP port; 0 is any."
        ),
    ] = 0,
    baud: Annotated[
        int,
        typer.Option(
            "--baud", metavar="RATE", parser=bit_rate, help="For TCP, and ptys that set none."
        ),
    ] = 115200,
    bit_error_rate: Annotated[
        float, typer.Option("--bit-error-rate", metavar="P", help="The chance that a bit flips.")
    ] = 0,
    drop_rate: Annotated[
        float, typer.Option("--drop-rate", metavar="P", help="The chance that a frame is lost.")
    ] = 0,
    echo: Annotated[bool, typer.Option("--echo", help="Every port hears itself.")] = False,
    latency: Annotated[
        float,
        typer.Option(
            "--latency",
            metavar="SECONDS",
            parser=seconds_or_zero,
            help="Deliver in batches, like USB.",
        ),
    ] = 0,
    cuts: Annotated[
        list[str] | None,
        typer.Option(
            "--cut", metavar="N:FROM-TO", help="Cut pty N off between these seconds. Repeatable."
        ),
    ] = None,
    seed: Seed = 0,
    duration: Duration = None,
    json: Json = False,
) -> None:
    """Serve a virtual segment as ptys and on a loopback TCP port."""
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
