"""Requests to a group, with the answers of all its servers."""

import asyncio
import logging
from collections.abc import Callable
from ipaddress import IPv6Address
from urllib.parse import urljoin

import aiocoap
from aiocoap import Message, error
from aiocoap.numbers.constants import TransportTuning
from aiocoap.util import linkformat

from aiolobac.coap.message_layer import MessageLayer
from aiolobac.coap.remote import ALL_COAP_NODES, Remote
from aiolobac.coap.request import CancelHookFuture
from aiolobac.link.tasks import TaskScope

_logger = logging.getLogger("aiolobac.coap")

_MAX_ANSWERS = 1024
_NOT_A_GROUP = "the request must be to a group, such as coap://[ff02::fd]/"


async def multicast(
    context: aiocoap.Context,
    request: Message,
    *,
    timeout: float | None = None,
    on_response: Callable[[Message], object] | None = None,
) -> list[Message]:
    """Send a request to a group, and return the first response of each server that answers.

    `timeout` counts from when the request leaves. Servers delay their answers by a random time,
    and the default is longer than that. `on_response` is called with each response as it comes.
    A request that `context.client_credentials` would protect is refused with `ValueError`.
    """
    request = request.copy()
    layer = await _resolve(context, request)

    async def complete(response: Message) -> Message | None:
        if request.code == aiocoap.GET and response.opt.block2 and response.opt.block2.more:
            try:  # the other blocks can be fetched only by unicast (RFC 7959 section 2.8)
                response = await context.request(request.copy(remote=response.remote)).response
            except error.Error as cause:
                _logger.warning("%s did not finish its answer: %r", response.remote.uri_base, cause)
                return None
        if on_response is not None:
            on_response(response)
        return response

    answers: dict[Remote, asyncio.Task[Message | None]] = {}

    def take(response: Message) -> None:
        if len(answers) >= _MAX_ANSWERS:
            layer.socket.drops["coap_too_many_answers"] += 1
        elif response.remote not in answers:
            response.request = request
            answers[response.remote] = tasks.start(complete(response))

    async with TaskScope(lambda cause: None) as tasks:  # a task's error is raised by `await`
        await _collect(layer, request.copy(), timeout, take)
        responses = [await answer for answer in answers.values()]
    return [each for each in responses if each is not None]


async def discover(
    context: aiocoap.Context,
    query: str = "",
    *,
    timeout: float | None = None,
    group: str | IPv6Address = ALL_COAP_NODES[0],
) -> list[linkformat.Link]:
    """The resources of every server in a multicast group, each with an absolute `href`.

    `query` is a filter of RFC 6690, such as `rt=temperature`. Some servers, RIOT's among them,
    do not join the group of all CoAP nodes, and are found with `group="ff02::1"`.
    """
    uri = f"coap://[{IPv6Address(str(group).strip('[]'))}]/.well-known/core"
    uri += f"?{query}" if query else ""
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


async def _resolve(context: aiocoap.Context, request: Message) -> MessageLayer:
    """Give the request its group's address, and return the layer that will send it."""
    for tokens in context.request_interfaces:
        if isinstance(layer := getattr(tokens, "token_interface", None), MessageLayer):
            break
    else:
        raise TypeError("the context must come from aiolobac.coap.create_context")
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
    return layer


async def _collect(
    layer: MessageLayer, request: Message, timeout: float | None, take: Callable[[Message], None]
) -> None:
    """Give `take` every response. aiocoap's token layer would stop at the first."""
    timer: asyncio.TimerHandle | None = None

    def finish(failure: Exception | None) -> None:
        withdraw()
        if not finished.done():
            finished.set_result(failure)

    def sent(failure: Exception | None) -> None:
        nonlocal timer
        if failure is not None:
            finish(failure)
            return
        usual = max(layer.socket.leisure, TransportTuning.DEFAULT_LEISURE) + layer.socket.peers_turn
        timer = asyncio.get_running_loop().call_later(
            usual if timeout is None else timeout, finish, None
        )

    request.token = layer.tokens.next_token()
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
