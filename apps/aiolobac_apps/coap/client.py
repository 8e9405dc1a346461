"""`aiolobac coap`: a client, and the simulated thermostat."""

import json
import re
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from ipaddress import IPv6Address
from random import Random

from aiocoap import Code, Context, Message, error
from aiocoap.numbers import ContentFormat
from aiocoap.util import hostportsplit

from aiolobac import open_lobac
from aiolobac.base.errors import SettingsError
from aiolobac.coap import create_context, discover, multicast
from aiolobac.coap.errors import PartlySent, RequestNotSent
from aiolobac.link.registry import Port
from aiolobac.settings.spelling import integer, unquoted
from aiolobac_apps.coap.thermostat import run_thermostat
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note, say
from aiolobac_apps.shell.peers import get_ready, parse_host
from aiolobac_apps.shell.runner import at_most
from aiolobac_apps.shell.service import serving

ALL_COAP_NODES = IPv6Address("ff02::fd")
_TARGET = re.compile(r"(?:coap://)?(\[[^]]*\]|\w+)((?::\d+)?(?:[/?].*)?)", re.IGNORECASE)


def make_request(
    method: str, target: str, payload: bytes = b"", content_format: str | None = None
) -> Message:
    parts = _TARGET.fullmatch(unquoted(target))
    try:
        if parts is None:
            raise ValueError
        uri = f"coap://[{parse_host(parts[1])}]{parts[2]}"
        request = Message(code=Code[method], uri=uri, payload=payload)
    except ValueError:
        raise SettingsError(f"{target!r} is neither coap://[ADDRESS]/PATH nor MAC/PATH") from None
    if content_format is not None:
        request.opt.content_format = _content_format(content_format)
    return request


async def ask(port: Port, settings: Keywords, request: Message, timeout: float | None) -> None:
    async with _client(port, settings, _host(request)) as context:
        if _host(request).is_multicast:
            responses = await multicast(context, request, timeout=timeout)
            for response in responses:
                say(f"{response.remote.uri_base}  {_text(response) or response.code}")
            if not responses:
                raise CommandError("no server answered")
            return
        async with at_most(timeout):
            _show(await context.request(request).response_raising)
            return
        raise CommandError(f"no response from {_host(request)} in {timeout:g} s")


async def observe(
    port: Port, settings: Keywords, request: Message, count: int | None, duration: float | None
) -> None:
    if _host(request).is_multicast:
        raise SettingsError("a group cannot be observed")
    request.opt.observe = 0
    printed = 0
    async with _client(port, settings, _host(request)) as context, at_most(duration):
        async for response in _values(context, request):
            say(_text(response))
            printed += 1
            if printed == count:
                return
    if not printed:
        raise CommandError(f"no response from {_host(request)}")


async def list_resources(
    port: Port, settings: Keywords, query: str, timeout: float | None, as_json: bool
) -> None:
    if query and not re.fullmatch(r"[\w-]+=[\w.:/*&=+-]*", query):
        raise SettingsError(f"{query!r} is not a filter, such as rt=temperature")
    async with _client(port, settings, ALL_COAP_NODES) as context:
        links = await discover(context, query, timeout=timeout)
    for link in sorted(links, key=lambda link: link.href):
        if as_json:
            attributes = {key: True if value is None else value for key, value in link.attr_pairs}
            say(json.dumps(attributes | {"href": link.href}))
        else:
            pairs = (key if value is None else f"{key}={value}" for key, value in link.attr_pairs)
            say(f"{link.href}  {' '.join(pairs)}".rstrip())
    if not links:
        raise CommandError("no server answered")


async def serve(
    port: Port, settings: Keywords, duration: float | None, metrics: str | None
) -> None:
    async with (
        serving(open_lobac(port, **settings), metrics) as service,
        run_thermostat(service.node, Random()),
    ):
        say("Serving /temperature and /setpoint on UDP port 5683")
        async with at_most(duration):
            await service.run()


async def _values(context: Context, request: Message) -> AsyncIterator[Message]:
    exchange = context.request(request)
    first = await exchange.response_raising
    yield first
    if first.opt.observe is None:
        raise CommandError("the resource cannot be observed")
    async for response in exchange.observation:
        if not response.code.is_successful():
            raise error.ResponseWrappingError(response)
        yield response
    raise CommandError("the server has ended the observation")


@asynccontextmanager
async def _client(port: Port, settings: Keywords, host: IPv6Address) -> AsyncIterator[Context]:
    """A context that can reach `host`. aiocoap's errors leave it as one line."""
    async with open_lobac(port, **settings) as node:
        await get_ready(node, host)
        context = await create_context(node)
        try:
            yield context
        except error.ResponseWrappingError as refusal:
            response = refusal.coapmessage
            raise CommandError(f"{response.code}: {_text(response)}".rstrip(": ")) from None
        except (PartlySent, RequestNotSent) as failure:
            raise CommandError(str(failure)) from None
        except error.TimeoutError:
            raise CommandError("no response, after every retransmission") from None
        except error.Error as failure:
            if isinstance(failure.__cause__, OSError):
                raise failure.__cause__ from None
            raise CommandError(f"the exchange failed: {failure!r}") from None
        finally:
            await context.shutdown()


def _host(request: Message) -> IPv6Address:
    host, _ = hostportsplit(request.remote.hostinfo)
    return IPv6Address(host)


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
