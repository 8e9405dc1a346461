"""What happens to a request on its way to the program's resources."""

import asyncio
from typing import Any

from aiocoap import FETCH, GET, Context, error

from aiolobac.base.drops import DropCounter
from aiolobac.coap.blocks import BlockwiseNotifications
from aiolobac.coap.message_socket import MAX_REQUEST_AGE


class ServedSite:
    """Wraps a site with our checks, and with notifications in blocks.

    It must be able to read the requests, so under OSCORE it belongs inside the decryption.
    """

    def __init__(self, site: Any, drops: DropCounter) -> None:
        self._site, self._drops = BlockwiseNotifications(site), drops

    def __getattr__(self, name: str) -> Any:
        return getattr(self._site, name)

    async def render_to_pipe(self, pipe: Any) -> None:
        request = pipe.request
        if request.opt.oscore is None and request.code not in (GET, FETCH):
            # It was fresh when it was read, but the program may have blocked since then.
            remote = getattr(request.remote, "underlying_address", request.remote)
            if asyncio.get_running_loop().time() - remote.received_at > MAX_REQUEST_AGE:
                self._drops["coap_request_too_old"] += 1
                raise error.ServiceUnavailable(
                    "the request waited too long, and was not carried out"
                )
        await render(self._site, pipe)


async def render(site: Any, pipe: Any) -> None:
    """Answers 4.08 to a block that is out of order, where aiocoap raises a bare `ValueError`."""
    try:
        await site.render_to_pipe(pipe)
    except ValueError as failure:
        block = pipe.request.opt.block1
        if failure.args or not (block and block.block_number):
            raise
        raise error.RequestEntityIncomplete from None


class Renderer:
    """Gives requests to the context's site, which a program may replace at any time."""

    def __init__(self, context: Context, drops: DropCounter) -> None:
        self._context, self._drops = context, drops
        self._site, self._served = None, ServedSite(None, drops)

    async def render(self, pipe: Any) -> None:
        if (site := self._context.serversite) is None:
            raise error.NotFound("not a server")
        if site is not self._site:
            self._site, self._served = site, ServedSite(site, self._drops)
            inner = getattr(site, "__dict__", {}).get(
                "_inner_site"
            )  # of aiocoap's OscoreSiteWrapper
            if inner is not None and not isinstance(inner, ServedSite):
                site._inner_site = ServedSite(inner, self._drops)
        await self._served.render_to_pipe(pipe)
