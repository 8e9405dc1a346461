"""Puts aiocoap's layers and ours together on a node."""

import asyncio
from collections.abc import Hashable
from typing import Any

import aiocoap
from aiocoap import credentials, defaults, error
from aiocoap.numbers.constants import COAP_PORT
from aiocoap.tokenmanager import TokenManager

from aiolobac.coap.compat import RemoteResolver, warn_if_untested
from aiolobac.coap.message_layer import MessageLayer
from aiolobac.coap.request import CancellableRequest
from aiolobac.coap.site import Renderer
from aiolobac.node.node import Node


async def create_context(
    node: Node, site: Any = None, *, port: int | None = None
) -> aiocoap.Context:
    """An aiocoap client on `node` and, given a `site`, a server too. End it with `shutdown()`.

    A server binds port 5683 and joins the All CoAP Nodes groups. A client takes a free port.
    """
    warn_if_untested()
    context = aiocoap.Context(loop=asyncio.get_running_loop(), serversite=site)
    if port is None:
        port = 0 if site is None else COAP_PORT
    tokens = _TokenLayer(context, node, port)
    drops = tokens.token_interface.socket.drops
    oscore: Any
    if missing := defaults.oscore_missing_modules():
        oscore = _MissingOscore(context, missing)
    else:
        from aiolobac.coap.oscore import OscoreClient

        oscore = OscoreClient(context, drops)
    context.request_interfaces += [oscore, tokens]  # the first that accepts a request takes it
    tags: set[Hashable] = set()

    def request(request_message: aiocoap.Message, handle_blockwise: bool = True) -> Any:
        return CancellableRequest(context, oscore, tags).start(request_message, handle_blockwise)

    context.request = request
    context._render_to_pipe = Renderer(context, drops).render
    return context


class _TokenLayer(RemoteResolver, TokenManager):  # type: ignore[misc]
    """aiocoap's layer that matches responses to requests, on top of our message layer."""

    def __init__(self, context: aiocoap.Context, node: Node, port: int) -> None:
        super().__init__(context)
        serving = context.serversite is not None
        self.token_interface = MessageLayer(self, node, port, serving=serving)
        self._last_token = self.token_interface.socket.rng.getrandbits(32)

    def next_token(self) -> bytes:
        """A restarted program must not meet its old tokens (RFC 7252 section 5.3.1)."""
        self._last_token = (self._last_token + 1) % 2**32
        return self._last_token.to_bytes(4)

    async def determine_remote(self, message: aiocoap.Message) -> Any:
        return self.token_interface.socket.resolve(message.remote)


class _MissingOscore(RemoteResolver):
    """Refuses requests that need OSCORE when it cannot be loaded, so that none leaves in clear."""

    def __init__(self, context: aiocoap.Context, missing: list[str]) -> None:
        self._context, self._missing = context, missing

    async def determine_remote(self, message: aiocoap.Message) -> None:
        try:
            self._context.client_credentials.credentials_from_request(message)
        except credentials.CredentialsMissingError:
            return
        raise error.Error(
            f"client_credentials ask for OSCORE, which needs {', '.join(self._missing)}"
        )

    async def shutdown(self) -> None:
        pass
