"""Both sides of EDHOC (RFC 9528), with cipher suite 2, method 3, and keys sent by their ID.

lakers and aiocoap do all the cryptography. This module tells them which keys to use, and turns
their failures into one exception. It can be imported only with aiocoap's `oscore` extra.
"""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cbor2
import lakers  # type: ignore[import-untyped]
from aiocoap import Message, edhoc
from cryptography.hazmat.primitives.asymmetric import ec

from aiolobac.coap.keys import KeyFolder, PublicKey

FIRST_MESSAGE_PREFIX = cbor2.dumps(True)  # RFC 9528 appendix A.2

_INITIATOR_ID = b"\x00"  # responses are matched by their token, so all our sessions can share it
_MAX_ID_SIZE = 7  # RFC 8613 section 3.3

# aiocoap would log an error for every bad message from the wire. We count those instead.
_silent = logging.Logger("aiolobac.coap.edhoc", logging.CRITICAL)


class BadMessage(Exception):
    """A message is malformed, or does not verify."""


class UnknownKey(BadMessage):
    """The other side names a key that we do not trust."""


@contextmanager
def checking() -> Iterator[None]:
    """Surrounds a library call that reads a message from the wire."""
    try:
        yield
    except (BadMessage, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as failure:  # a panic in lakers is not an `Exception`
        raise BadMessage(str(failure)) from None


class Initiator:
    """The client's side."""

    def __init__(self, keys: KeyFolder) -> None:
        self._keys, self._edhoc = keys, lakers.EdhocInitiator()
        self.message_1: bytes = FIRST_MESSAGE_PREFIX + self._edhoc.prepare_message_1(_INITIATOR_ID)

    def finish(self, message_2: bytes) -> tuple[PublicKey, Any]:
        """The server's key, and an OSCORE context whose first request carries message 3."""
        keys = self._keys
        with checking():
            _check_point(cbor2.loads(message_2)[:32])
            responder_id, reference, extensions = self._edhoc.parse_message_2(message_2)
            _check_parameters(responder_id, extensions)
            peer = _trusted_key(keys, reference)
            own = keys.public_key.encoded_credential
            self._edhoc.verify_message_2(keys._private_key, own, peer.encoded_credential)
            context = edhoc.EdhocInitiatorContext(
                self._edhoc, _INITIATOR_ID, responder_id, edhoc.OwnCredStyle.ByKeyId, *_settings()
            )
            context.complete_without_message_4()
        context.authenticated_claims = [peer.name]
        return peer, context


class Responder:
    """The server's side. `peer` is proved only once `unprotect` or `finish` has returned."""

    peer: PublicKey

    def __init__(self, keys: KeyFolder, payload: bytes, own_id: bytes) -> None:
        self._keys = keys
        message_1 = payload.removeprefix(FIRST_MESSAGE_PREFIX)
        with checking():
            decoder = cbor2.CBORDecoder(io.BytesIO(message_1))
            _method, _suites, point = (decoder.decode() for _ in range(3))
            _check_point(point)
            responder = lakers.EdhocResponder(keys._private_key, keys.public_key.encoded_credential)
            peer_id, extensions = responder.process_message_1(message_1)
            _check_parameters(peer_id, extensions)
            by_id = lakers.CredentialTransfer.ByReference
            self.message_2: bytes = responder.prepare_message_2(by_id, own_id, None)
        self.context = edhoc.EdhocResponderContext(responder, peer_id, own_id, self, *_settings())

    def unprotect(self, request: Message) -> tuple[Message, Any]:
        """The request within, and what binds its responses to it. It may carry message 3."""
        with checking():
            inner, request_id = self.context.unprotect(request)
        return inner, request_id

    def finish(self, message_3: bytes) -> bytes:
        """Take a message 3 that came alone, and return message 4."""
        with checking():
            return bytes(self.context._offer_message_3(message_3))

    def find_edhoc_by_id_cred_peer(self, reference: bytes) -> tuple[bytes, list[str]]:
        """aiocoap asks this of the server's credentials."""
        self.peer = _trusted_key(self._keys, reference)
        return self.peer.encoded_credential, [self.peer.name]


def split_third_message(payload: bytes) -> tuple[bytes, bytes]:
    """The responder's connection ID and message 3, from a request that holds only those."""
    with checking():
        own_id = cbor2.loads(payload[:3])
        if not isinstance(own_id, bytes):
            raise BadMessage("this is not one of our connection IDs")
    return own_id, payload[3:]


def _trusted_key(keys: KeyFolder, reference: bytes) -> PublicKey:
    key_id = cbor2.loads(reference).get(4)
    for key in keys.trusted.values():
        if key.key_id == key_id:
            return key
    raise UnknownKey


def _check_point(x: bytes) -> None:
    # For a point that is not on the curve, lakers panics and prints to standard error.
    ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), b"\x02" + x)


def _check_parameters(connection_id: bytes, extensions: list[Any]) -> None:
    if len(connection_id) > _MAX_ID_SIZE or any(each.is_critical() for each in extensions):
        raise BadMessage("it asks for something that we do not support")


def _settings() -> tuple[Any, ...]:
    """The last arguments of aiocoap's EDHOC contexts. Versions after 0.4.17 take one more."""
    grease = getattr(edhoc, "GreaseSettings", None)
    return (_silent,) if grease is None else (_silent, grease())
