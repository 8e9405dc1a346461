"""Requests to a group, with the answers of all its servers."""

import asyncio
import logging
from urllib.parse import urljoin

import aiocoap
from aiocoap import Message, error
from aiocoap.numbers.constants import TransportTuning
from aiocoap.util import linkformat

from aiolobac.coap.message_layer import MessageLayer
from aiolobac.coap.remote import ALL_COAP_NODES, Remote
from aiolobac.coap.request import CancelHookFuture

_logger = logging.getLogger("aiolobac.coap")

_MAX_ANSWERS = 1024
_NOT_A_GROUP = "the request must be to a group, such as coap://[ff02::fd]/"


async def multicast(
    context: aiocoap.Context, request: Message, *, timeout: float | None = None
) -> list[Message]:
    """Send a request to a group, and return the first response of each server that answers.

    `timeout` counts from when the request leaves. Its default outlasts the leisure of our own
    servers and of the RFC's default.
    A request that `context.client_credentials` would protect is refused with `ValueError`.
    """
    for tokens in context.request_interfaces:
        if isinstance(layer := getattr(tokens, "token_interface", None), MessageLayer):
            break
    else:
        raise TypeError("the context must come from aiolobac.coap.create_context")
    request = request.copy()
    if request.remote is None or request.remote.scheme != "coap":
        raise ValueError(_NOT_A_GROUP)
    # Twice, as `context.request` does: credentials may name the group as it was typed, or as it
    # is once resolved.
    for _ in range(2):
        if await context.find_remote_and_interface(request) is not tokens:
            raise ValueError(
                f"client_credentials ask to protect {request.get_request_uri()}, but a request "
                f"to a group would leave in clear; ask each server by itself"
            )
    if not request.remote.is_multicast:
        raise ValueError(_NOT_A_GROUP)
    responses = await _collect(layer, request.copy(), timeout)

    async def complete(response: Message) -> Message | None:
        if request.code != aiocoap.GET or not (response.opt.block2 and response.opt.block2.more):
            return response
        try:  # the other blocks are to be had only by unicast (RFC 7959 section 2.8)
            return await context.request(request.copy(remote=response.remote)).response
        except error.Error as cause:
            _logger.warning("%s did not finish its answer: %r", response.remote.uri_base, cause)
            return None

    return [each for each in await asyncio.gather(*map(complete, responses)) if each is not None]


async def discover(
    context: aiocoap.Context, query: str = "", *, timeout: float | None = None
) -> list[linkformat.Link]:
    """The resources of every server on the link, each with an absolute `href`.

    `query` is a filter of RFC 6690, such as `rt=temperature`.
    """
    uri = f"coap://[{ALL_COAP_NODES[0]}]/.well-known/core?{query}"
    found = []
    for response in await multicast(context, Message(code=aiocoap.GET, uri=uri), timeout=timeout):
        base = response.remote.uri_base
        try:
            if not response.code.is_successful():
                raise ValueError(response.code)
            links = linkformat.parse(response.payload.decode()).links
            found += [linkformat.Link(urljoin(base, each.href), each.attr_pairs) for each in links]
        except (ValueError, linkformat.link_header.ParseException):
            _logger.warning("%s answered with something other than a list of links", base)
    return found


async def _collect(layer: MessageLayer, request: Message, timeout: float | None) -> list[Message]:
    """aiocoap's token layer would stop at the first response, so this goes round it."""
    responses: dict[Remote, Message] = {}
    timer: asyncio.TimerHandle | None = None

    def take(response: Message) -> None:
        if len(responses) < _MAX_ANSWERS:
            response.request = request
            responses.setdefault(response.remote, response)
        else:
            layer.port.drops["coap_too_many_answers"] += 1

    def finish(failure: Exception | None) -> None:
        withdraw()
        if not finished.done():
            finished.set_result(failure)

    def sent(failure: Exception | None) -> None:
        nonlocal timer
        if failure is not None:
            finish(failure)
            return
        usual = max(layer.port.leisure, TransportTuning.DEFAULT_LEISURE) + layer.port.peers_turn
        timer = layer.loop.call_later(usual if timeout is None else timeout, finish, None)

    request.token = layer.token_manager.next_token()
    withdraw = layer.send_request(request, sent)
    finished = CancelHookFuture(withdraw)
    layer.collectors[request.token] = take, finish
    try:
        if (failure := await finished) is not None:
            raise failure
    finally:
        del layer.collectors[request.token]
        if timer is not None:
            timer.cancel()
    return list(responses.values())
