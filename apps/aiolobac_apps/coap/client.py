"""What the `aiolobac coap` commands do."""

import json
import re
import sys
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from ipaddress import IPv6Address
from pathlib import Path
from random import Random

from aiocoap import Code, Message, error
from aiocoap.defaults import oscore_missing_modules
from aiocoap.numbers import ContentFormat
from aiocoap.numbers.constants import TransportTuning
from aiocoap.util import hostportsplit

from aiolobac import LobacError, Node, NotSent, SettingsError, open_lobac
from aiolobac.coap import CoapEndpoint, NoAnswer, Update, discover, multicast, open_coap
from aiolobac.coap.errors import PartlySent
from aiolobac.coap.names import check_name, is_name
from aiolobac.coap.upload import MAX_SINGLE_MESSAGE
from aiolobac.link.registry import Port
from aiolobac.settings.spelling import integer, unquoted
from aiolobac_apps.coap.thermostat import run_thermostat
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.joining import open_or_attach
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note, say
from aiolobac_apps.shell.peers import get_ready, parse_host
from aiolobac_apps.shell.runner import at_most
from aiolobac_apps.shell.service import serving
from aiolobac_apps.shell.tables import progress_bar

ALL_COAP_NODES = IPv6Address("ff02::fd")
FIRST_VALUE_TIMEOUT = TransportTuning().MAX_TRANSMIT_WAIT

_TARGET = re.compile(r"(?:coap://)?(\[[^]]*\]|[\w-]+)((?::\d+)?(?:[/?].*)?)", re.IGNORECASE)
_FILTER = re.compile(r"[\w-]+=[\w.:/*&=+-]*")


def make_request(
    method: str, target: str, payload: bytes = b"", content_format: str | None = None
) -> Message:
    parts = _TARGET.fullmatch(unquoted(target))
    try:
        if parts is None:
            raise ValueError
        uri = f"coap://{_authority(parts[1], has_port=parts[2].startswith(':'))}{parts[2]}"
        request = Message(code=Code[method], uri=uri, payload=payload)
    except ValueError:
        raise SettingsError(
            f"{target!r} is neither coap://[ADDRESS]/PATH nor MAC/PATH nor NAME/PATH"
        ) from None
    if content_format is not None:
        request.opt.content_format = _content_format(content_format)
    return request


def is_filter(text: str) -> bool:
    return bool(_FILTER.fullmatch(text))


async def ask(
    port: Port | Node,
    settings: Keywords,
    request: Message,
    timeout: float | None,
    keys: Path | None = None,
) -> None:
    host = _host(request)
    if _is_group(host) and keys is not None:
        raise SettingsError("a request to a group cannot be protected; ask each device by itself")
    async with _client(port, settings, host, keys) as coap:
        if _is_group(host):
            responses = await multicast(coap.context, request, timeout=timeout)
            for response in responses:
                say(f"{response.remote.uri_base}  {_text(response) or response.code}")
            if not responses:
                raise CommandError("no server answered")
            return
        async with at_most(timeout):
            is_large = len(request.payload) > MAX_SINGLE_MESSAGE
            response = await (_upload(coap, request) if is_large else coap.request(request))
            if not response.code.is_successful():
                raise error.ResponseWrappingError(response)
            _show(response)
            return
        raise CommandError(f"no response from {host} in {timeout:g} s")


async def observe(
    port: Port | Node,
    settings: Keywords,
    request: Message,
    count: int | None,
    duration: float | None,
    keys: Path | None = None,
    as_json: bool = False,
) -> None:
    """Follow one resource. Once a value has come, only `count` or `duration` ends this."""
    if _is_group(host := _host(request)):
        raise SettingsError("a group cannot be observed; give a filter, such as rt=temperature")
    printed = 0
    async with (
        _client(port, settings, host, keys) as coap,
        at_most(duration),
        aclosing(coap.observe(request.get_request_uri())) as updates,
    ):
        async with at_most(FIRST_VALUE_TIMEOUT):
            while not (first := await anext(updates)).online:
                _raise_unless_silent(first)
                _show_update(first, as_json)
            _show_update(first, as_json)
            printed = 1
            if count != 1 and first.response is not None and first.response.opt.observe is None:
                raise CommandError("the resource cannot be observed")
        while printed not in (0, count):
            _show_update(update := await anext(updates), as_json)
            printed += update.online
    if not printed:
        raise CommandError(f"no response from {host}")


async def watch(
    port: Port | Node,
    settings: Keywords,
    query: str,
    count: int | None,
    duration: float | None,
    keys: Path | None = None,
    as_json: bool = False,
) -> None:
    """Follow every resource that matches the filter."""
    if "&" in query:
        raise SettingsError(f"{query!r} is not one filter, such as rt=temperature")
    printed = 0
    async with (
        _client(port, settings, ALL_COAP_NODES, keys) as coap,
        at_most(duration),
        aclosing(coap.watch(query)) as updates,
    ):
        async for update in updates:
            _show_update(update, as_json, prefix=f"{_label(update)}  ")
            printed += update.online
            if printed == count:
                return
    if not printed:
        raise CommandError(f"no value came from a resource with {query}")


async def list_resources(
    port: Port | Node,
    settings: Keywords,
    query: str,
    timeout: float | None,
    as_json: bool,
    keys: Path | None = None,
    group: str | None = None,
) -> None:
    if query and not is_filter(query):
        raise SettingsError(f"{query!r} is not a filter, such as rt=temperature")
    address = ALL_COAP_NODES if group is None else parse_host(unquoted(group))
    if not address.is_multicast:
        raise SettingsError(f"--group {group!r}: not a multicast group, such as ff02::1")
    async with _client(port, settings, address, keys) as coap:
        links = await discover(coap.context, query, timeout=timeout, group=address)
    for link in sorted(links, key=lambda link: link.href):
        if as_json:
            attributes = {key: True if value is None else value for key, value in link.attr_pairs}
            say(json.dumps(attributes | {"href": link.href}))
        else:
            pairs = (key if value is None else f"{key}={value}" for key, value in link.attr_pairs)
            say(f"{link.href}  {' '.join(pairs)}".rstrip())
    if not links:
        hint = "; some answer only to --group ff02::1" if group is None else ""
        raise CommandError(f"no server answered{hint}")


async def serve(
    port: Port,
    settings: Keywords,
    duration: float | None,
    metrics: str | None,
    keys: Path | None = None,
    name: str | None = None,
) -> None:
    _check_keys(keys)
    name = name and check_name(name)
    async with (
        serving(open_lobac(port, **settings), metrics) as service,
        run_thermostat(service.node, Random(), keys=keys, name=name),
    ):
        say("Serving /temperature and /setpoint on UDP port 5683")
        async with at_most(duration):
            await service.run()


@asynccontextmanager
async def _client(
    port: Port | Node, settings: Keywords, host: IPv6Address | str, keys: Path | None
) -> AsyncIterator[CoapEndpoint]:
    """An endpoint that can reach `host`. aiocoap's errors leave it as one line."""
    _check_keys(keys)
    async with open_or_attach(port, settings) as node:
        await get_ready(node, ALL_COAP_NODES if isinstance(host, str) else host)
        async with open_coap(node, keys=keys) as coap:
            try:
                yield coap
            except error.Error as failure:
                raise _explained(failure) from None


def _check_keys(keys: Path | None) -> None:
    """Check the folder first, so that we do not join the ring only to fail."""
    if keys is not None and not oscore_missing_modules():
        from aiolobac.coap.keys import KeyFolder

        KeyFolder(keys)


def _explained(failure: BaseException) -> BaseException:
    if isinstance(failure, error.ResponseWrappingError):
        response = failure.coapmessage
        return CommandError(f"{response.code}: {_text(response)}".rstrip(": "))
    if isinstance(failure, NoAnswer) and isinstance(failure.__cause__, error.NetworkError):
        failure = failure.__cause__
    if isinstance(failure, LobacError | PartlySent):
        return CommandError(str(failure))
    if isinstance(failure, error.RequestTimedOut):
        return CommandError("the server has got the request, but has sent no response")
    if isinstance(failure, error.TimeoutError):
        return CommandError("no response, after every retransmission")
    if isinstance(failure.__cause__, OSError):
        return failure.__cause__
    return CommandError(f"the exchange failed: {failure!r}")


def _raise_unless_silent(update: Update) -> None:
    """Before the first value, a refusal ends the command. A silent device gets more time."""
    assert update.error is not None
    is_refused = isinstance(_explained(update.error), OSError)
    if is_refused or not isinstance(update.error, NoAnswer | NotSent):
        raise update.error


async def _upload(coap: CoapEndpoint, request: Message) -> Message:
    shown = 0
    with progress_bar() as advance:

        def progress(sent: int, total: int) -> None:
            nonlocal shown
            if sent // 1024 != shown:
                advance("KiB sent", shown := sent // 1024, total // 1024)

        return await coap.upload(
            request.get_request_uri(),
            request.payload,
            progress=progress,
            method=request.code.name,
            content_format=request.opt.content_format,
        )


def _authority(text: str, *, has_port: bool) -> str:
    try:
        return f"[{parse_host(text)}]"
    except SettingsError:
        if has_port or not is_name(text.lower()):
            raise
        return text.lower()


def _host(request: Message) -> IPv6Address | str:
    """The address that a request goes to, or the device's name."""
    host, _ = hostportsplit(request.remote.hostinfo)
    return str(host) if is_name(host) else IPv6Address(host)


def _is_group(host: IPv6Address | str) -> bool:
    return isinstance(host, IPv6Address) and host.is_multicast


def _content_format(text: str) -> ContentFormat:
    with suppress(ValueError):
        if 0 <= (number := integer(text)) <= 0xFFFF:
            return ContentFormat(number)
    name = unquoted(text).lower()
    try:
        return ContentFormat.by_media_type(
            "text/plain;charset=utf-8" if name == "text/plain" else name
        )
    except (KeyError, ValueError):
        raise SettingsError(f"--content-format {text!r}: not a known media type") from None


def _text(response: Message) -> str:
    return bytes(response.payload).decode(errors="backslashreplace").rstrip("\r\n")


def _show(response: Message) -> None:
    """A pipe gets the payload as it is, and a terminal gets nothing that could command it."""
    if response.opt.location_path:
        note(f"{response.code}: /{'/'.join(response.opt.location_path)}")
    elif not response.payload:
        note(str(response.code))
    if sys.stdout.isatty():
        for line in _text(response).splitlines():
            say(line)
    else:
        sys.stdout.buffer.write(response.payload)


def _label(update: Update) -> str:
    """The resource, written as a target of these commands."""
    return (update.name if is_name(update.name) else f"[{update.name}]") + update.path


def _show_update(update: Update, as_json: bool, prefix: str = "") -> None:
    value = None if update.response is None else _text(update.response)
    reason = None if update.error is None else str(update.error)
    if as_json:
        where = {"name": update.name, "path": update.path, "uri": update.uri}
        say(json.dumps(where | {"online": update.online, "payload": value, "error": reason}))
    elif update.online:
        say(f"{prefix}{value}")
    else:
        note(f"{_label(update)} is offline: {reason}", "yellow")
