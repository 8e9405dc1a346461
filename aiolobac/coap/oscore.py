"""OSCORE for a client (RFC 8613). It can be imported only with aiocoap's `oscore` extra."""

from aiocoap import Message
from aiocoap.transports.oscore import OSCOREAddress, TransportOSCORE


class OscoreClient(TransportOSCORE):  # type: ignore[misc]
    async def fill_or_recognize_remote(self, message: Message) -> bool:
        # The base spells out every request's URI, even with nothing to match it against.
        if self._context.client_credentials or type(message.remote) is OSCOREAddress:
            return bool(await super().fill_or_recognize_remote(message))
        return False
