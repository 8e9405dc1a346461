"""The option of the commands that stay on a link. Like `options.py`, it loads only Typer."""

from typing import Annotated

import typer

Metrics = Annotated[
    str | None,
    typer.Option(
        "--metrics",
        metavar="HOST:PORT",
        help="Serve Prometheus metrics here. A bare port means loopback.",
    ),
]
