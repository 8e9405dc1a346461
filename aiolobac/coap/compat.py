"""All that we use of aiocoap beyond its stable interface, and the versions that we have tried.

`tests/coap/test_compat.py` looks each name up, so a new version fails there by name.
"""

import logging
from functools import cache
from typing import Any

from aiocoap import Message, meta

TESTED_VERSIONS = "0.4.17", "0.4.17.post0"
"""The second is what the main branch calls itself at commit f867dc4."""

PRIVATE_NAMES = (
    "edhoc.EdhocResponderContext._offer_message_3",
    "oscore_sitewrapper.OscoreSiteWrapper._inner_site",
    "protocol.BlockwiseRequest._complete_by_requesting_block2",
    "protocol.Context._render_to_pipe",
)

UNSTABLE_NAMES = (
    "edhoc.EdhocCredentials.establish_context",
    "edhoc.EdhocInitiatorContext.complete_without_message_4",
    "edhoc.EdhocResponderContext.unprotect",
    "edhoc.OwnCredStyle.ByKeyId",
    "oscore.COSE_KID",
    "oscore.COSE_PIV",
    "oscore.CanProtect.context_from_response",
    "oscore.CanProtect.protect",
    "oscore.CanUnprotect.unprotect",
    "oscore.verify_start",
    "pipe.Pipe.on_event",
    "pipe.Pipe.on_interest_end",
    "pipe.error_to_message",
    "protocol.ClientObservation.on_cancel",
    "protocol.Context.find_remote_and_interface",
    "protocol.Context.request_interfaces",
    "protocol.Request",
    "tokenmanager.TokenManager.dispatch_error",
    "tokenmanager.TokenManager.incoming_requests",
    "tokenmanager.TokenManager.next_token",
    "tokenmanager.TokenManager.outgoing_requests",
    "tokenmanager.TokenManager.process_request",
    "tokenmanager.TokenManager.process_response",
    "transports.oscore.OSCOREAddress",
)
"""These have no underscore, but aiocoap does not promise to keep them."""


@cache
def warn_if_untested() -> None:
    """Log a warning, once in the life of a program."""
    if meta.version not in TESTED_VERSIONS:
        logging.getLogger("aiolobac.coap").warning(
            "aiocoap %s has not been tested with aiolobac; if CoAP fails, install aiocoap %s",
            meta.version,
            TESTED_VERSIONS[0],
        )


class RemoteResolver:
    """Lets a transport that has `determine_remote` be chosen by either version of aiocoap."""

    async def determine_remote(self, message: Message) -> Any:
        """The address for this request, or None if it is not for this transport."""
        raise NotImplementedError

    async def fill_or_recognize_remote(self, message: Message) -> bool:
        """Version 0.4.17 calls this."""
        if (remote := await self.determine_remote(message)) is not None:
            message.remote = remote
        return remote is not None

    async def recognize_remote(self, message: Message) -> bool:
        """Later versions call this first. True would let a known address bypass OSCORE."""
        return False
