"""The grammar of `aiolobac coap`."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from aiolobac_apps.shell.exits import load_client
from aiolobac_apps.shell.options import (
    STANDARD_STREAM,
    Duration,
    Json,
    Keywords,
    Metrics,
    PortArgument,
    argument,
    integer,
    option,
    seconds,
    with_settings,
)

coap = typer.Typer(help="Send CoAP requests, or run a simulated device.", rich_markup_mode=None)
Target = Annotated[str, argument("URI", "NAME/PATH, MAC/PATH or coap://[ADDRESS]/PATH.")]
Keys = Annotated[Path | None, option("--keys FOLDER", "Our keys, as made by `aiolobac keys new`.")]
Timeout = Annotated[
    float | None, option("--timeout -W SECONDS", "How long to wait for the response.", seconds)
]


def _without_payload(method: str) -> Callable[..., None]:
    def command(
        port: PortArgument,
        uri: Target,
        settings: Keywords,
        timeout: Timeout = None,
        keys: Keys = None,
    ) -> None:
        from aiolobac_apps.shell.runner import run

        client = load_client("coap")
        run(client.ask(port, settings, client.make_request(method, uri), timeout, keys))

    return with_settings(client=True)(command)


def _with_payload(method: str) -> Callable[..., None]:
    def command(
        port: PortArgument,
        uri: Target,
        settings: Keywords,
        payload: Annotated[str | None, typer.Argument(help="The text to send.")] = None,
        file: Annotated[
            Path | None, option("--file -f FILE", "Upload this file; - is standard input.")
        ] = None,
        content_format: Annotated[
            str | None, option("--content-format -t TYPE", "A number or media type.")
        ] = None,
        timeout: Timeout = None,
        keys: Keys = None,
    ) -> None:
        from aiolobac_apps.shell.runner import run

        if file is None:
            data = os.fsencode(payload or "")
        elif payload is None:
            data = sys.stdin.buffer.read() if file == STANDARD_STREAM else file.read_bytes()
        else:
            raise typer.BadParameter("give a payload or a file, not both", param_hint="'--file'")
        client = load_client("coap")
        request = client.make_request(method, uri, data, content_format)
        run(client.ask(port, settings, request, timeout, keys))

    return with_settings(client=True)(command)


coap.command("get", help="Print a resource.")(_without_payload("GET"))
coap.command("put", help="Replace a resource.")(_with_payload("PUT"))
coap.command("post", help="Send data for a resource to process.")(_with_payload("POST"))
coap.command("delete", help="Remove a resource.")(_without_payload("DELETE"))


@coap.command()
@with_settings(client=True)
def observe(
    port: PortArgument,
    uri: Target,
    settings: Keywords,
    count: Annotated[int | None, option("--count -c N", "Stop after N values.", integer(1))] = None,
    duration: Duration = None,
    keys: Keys = None,
    as_json: Json = False,
) -> None:
    """Print a resource, and again whenever it changes or goes offline.

    In place of the URI, a filter such as rt=temperature follows every resource that matches.
    """
    from aiolobac_apps.shell.runner import run_until_stopped

    client, options = load_client("coap"), (count, duration, keys, as_json)
    if client.is_filter(uri):
        run_until_stopped(client.watch(port, settings, uri, *options))
    else:
        run_until_stopped(client.observe(port, settings, client.make_request("GET", uri), *options))


@coap.command()
@with_settings(client=True)
def discover(
    port: PortArgument,
    settings: Keywords,
    query: Annotated[str, typer.Argument(help="A filter, such as rt=temperature.")] = "",
    timeout: Annotated[
        float | None, option("--timeout -W SECONDS", "How long to wait for answers.", seconds)
    ] = None,
    as_json: Json = False,
    group: Annotated[
        str | None, option("--group ADDRESS", "The group to ask, in place of ff02::fd.")
    ] = None,
    keys: Keys = None,
) -> None:
    """List the resources of every server on the link. This is never protected, even with keys."""
    from aiolobac_apps.shell.runner import run

    run(load_client("coap").list_resources(port, settings, query, timeout, as_json, keys, group))


@coap.command()
@with_settings()
def serve(
    port: PortArgument,
    settings: Keywords,
    duration: Duration = None,
    metrics: Metrics = None,
    keys: Keys = None,
    name: Annotated[str | None, option("--name NAME", "Its name, if it has no keys.")] = None,
) -> None:
    """Run a simulated thermostat, with /temperature and /setpoint."""
    from aiolobac_apps.shell.runner import run_until_stopped

    run_until_stopped(load_client("coap").serve(port, settings, duration, metrics, keys, name))
