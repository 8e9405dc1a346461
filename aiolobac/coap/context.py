"""Puts aiocoap's layers together on a node."""

import asyncio
from typing import Any

import aiocoap
from aiocoap import credentials, defaults, error
from aiocoap.numbers.constants import COAP_PORT
from aiocoap.tokenmanager import TokenManager

from aiolobac.coap.message_layer import MessageLayer
from aiolobac.coap.request import CancellableRequest
from aiolobac.node.node import Node


async def create_context(
    node: Node, site: Any = None, *, port: int | None = None
) -> aiocoap.Context:
    """An aiocoap client on `node` and, given a `site`, a server too. End it with `shutdown()`.

    A server binds port 5683 and joins the All CoAP Nodes groups. A client takes a free port.
    """
    context = aiocoap.Context(loop=asyncio.get_running_loop(), serversite=site)
    oscore: Any
    if missing := defaults.oscore_missing_modules():
        oscore = _MissingOscore(context, missing)
    else:
        from aiolobac.coap.oscore import OscoreClient

        oscore = OscoreClient(context, context)
    context.request_interfaces.append(oscore)  # the first that recognizes a request takes it
    if port is None:
        port = 0 if site is None else COAP_PORT
    tokens = TokenManager(context)
    tokens.token_interface = MessageLayer(tokens, node, port, serving=site is not None)
    context.request_interfaces.append(tokens)

    def request(request_message: aiocoap.Message, handle_blockwise: bool = True) -> Any:
        return CancellableRequest(context, oscore).request(request_message, handle_blockwise)

    context.request = request
    return context


class _MissingOscore:
    """Stands where OSCORE cannot be loaded, so that what it should protect is not sent in clear."""

    def __init__(self, context: aiocoap.Context, missing: list[str]) -> None:
        self._context, self._missing = context, missing

    async def fill_or_recognize_remote(self, message: aiocoap.Message) -> bool:
        try:
            self._context.client_credentials.credentials_from_request(message)
        except credentials.CredentialsMissingError:
            return False
        raise error.Error(
            f"client_credentials ask for OSCORE, which needs {', '.join(self._missing)}"
        )

    async def shutdown(self) -> None:
        pass
