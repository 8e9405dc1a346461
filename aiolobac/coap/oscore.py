"""OSCORE for a client (RFC 8613). It can be imported only with aiocoap's `oscore` extra.

aiocoap does the cryptography. Its own client is not used, because that one accepts a notification
that somebody has recorded and sent again.
"""

from typing import Any

from aiocoap import UNAUTHORIZED, Context, Message, credentials, edhoc, error, oscore
from aiocoap.pipe import Pipe
from aiocoap.transports.oscore import OSCOREAddress

from aiolobac.base.drops import DropCounter
from aiolobac.coap.compat import RemoteResolver
from aiolobac.coap.request import CancellableRequest

_EDHOC_PATH = ".well-known", "edhoc"


class OscoreClient(RemoteResolver):
    """Takes the requests that have a security context, or for which the context has credentials."""

    def __init__(self, context: Context, drops: DropCounter) -> None:
        self._context, self._drops = context, drops

    async def determine_remote(self, message: Message) -> Any:
        if isinstance(message.remote, OSCOREAddress):
            return message.remote
        known = self._context.client_credentials
        if not known or message.opt.oscore is not None or message.opt.uri_path == _EDHOC_PATH:
            return None
        try:
            security = known.credentials_from_request(message)
        except credentials.CredentialsMissingError:
            return None
        if not isinstance(security, oscore.CanProtect | edhoc.EdhocCredentials):
            return None
        remote = OSCOREAddress(security, message.remote)
        remote.maximum_block_size_exp = message.remote.maximum_block_size_exp
        return remote

    async def exchange(self, pipe: Pipe, owner: CancellableRequest) -> None:
        """Protect the pipe's request, send it through `owner`, and pass the responses back."""
        request = pipe.request
        security, remote = request.remote
        if isinstance(security, edhoc.EdhocCredentials):
            security = await security.establish_context(
                wire=owner,
                underlying_address=remote,
                underlying_proxy_scheme=request.opt.proxy_scheme,
                underlying_uri_host=request.opt.uri_host,
                logger=owner.log.getChild("edhoc"),
            )
        for may_repeat in True, False:
            protected, request_id = security.protect(request)
            protected.remote = remote
            if request.opt.observe == 0:
                checker = _ResponseReader(security, request_id, self._drops)
                owner.notification_filter = checker.filter
            outer, reader = owner.request(protected), _ResponseReader(security, request_id)
            response = reader.read(await outer.response)
            if not (may_repeat and response.code == UNAUTHORIZED and response.opt.echo):
                break
            request = request.copy(echo=response.opt.echo)  # appendix B.1.2: it was not carried out

        def deliver(response: Message) -> bool:
            observed = request.opt.observe == 0 and response.opt.observe is not None
            more: bool = observed and response.code.is_successful()
            pipe.add_response(response, is_last=not more)
            return more

        if deliver(response):
            async for notification in outer.observation:
                if notification.opt.oscore is None:
                    raise _UnprotectedError(f"the server sent {notification.code}", notification)
                if not deliver(reader.read(notification)):
                    return
            raise error.ObservationCancelled

    async def shutdown(self) -> None:
        pass


class _UnprotectedError(oscore.NotAProtectedMessage, error.NetworkError):  # type: ignore[misc]
    """Ends an observation. aiocoap prints a traceback there for all but a `NetworkError`."""

    __str__ = Exception.__str__


class _ResponseReader:
    """Decrypts the responses to one request, and accepts only newer ones (section 7.4.1)."""

    def __init__(self, security: Any, request_id: Any, drops: DropCounter | None = None) -> None:
        self._security, self._request_id = security, request_id
        self._drops = DropCounter() if drops is None else drops
        self._notification_number: int | None = None
        self._passed = 0

    def read(self, protected: Message) -> Message:
        header = oscore.verify_start(protected)
        # Only the first response may lack a Partial IV, so that one is the oldest.
        number = int.from_bytes(header[oscore.COSE_PIV]) if oscore.COSE_PIV in header else -1
        security = self._security.context_from_response(header)
        # Anybody can change the outer Observe option. Without it, we get to see the inner one.
        response, _ = security.unprotect(protected.copy(observe=None), self._request_id)
        if self._notification_number is not None and number <= self._notification_number:
            raise oscore.ReplayError("this notification is older than the one before it")
        self._notification_number = number
        if response.opt.observe is not None:
            response.opt.observe = number
        response.remote = OSCOREAddress(security, protected.remote)
        return response

    def filter(self, protected: Message) -> bool:
        """Whether a response may go up to aiocoap, which would believe its unprotected options.

        A false notification must neither end the observation nor hide true ones (section 8.4.2).
        """
        is_notification = protected.opt.observe is not None
        if protected.opt.oscore is None:
            # An unprotected error is how a server says that it has lost or refused our keys.
            if self._passed and protected.code.is_successful():
                self._drops["coap_forged_notification"] += 1
                return False
        elif not (protected.opt.block2 and protected.opt.block2.more):  # or it is checked later
            try:
                is_notification = self.read(protected).opt.observe is not None
            except oscore.ReplayError:
                self._drops["coap_replayed_notification"] += 1
                return False
            except (error.Error, ValueError, IndexError, AttributeError):  # from a damaged option
                if self._passed:
                    self._drops["coap_forged_notification"] += 1
                    return False
        self._passed += 1
        protected.opt.observe = self._passed % 2**24 if is_notification else None
        return True
