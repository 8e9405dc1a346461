"""Reads a CoAP message (RFC 7252) with aiocoap."""

from urllib.parse import quote

from aiocoap import Message

from aiolobac.analysis.contents.decoded import CoapMessage
from aiolobac.analysis.describe import describe_data

_LONGEST_PATH = 120
_PLAIN = "!$'()*+,;=:@"  # RFC 7252 section 6.5 escapes the rest


def read(datagram: bytes) -> CoapMessage | None:
    try:
        return _read(Message.decode(datagram))
    except Exception:  # aiocoap has no one type for what it cannot decode
        return None


def _read(message: Message) -> CoapMessage:
    options, kind = message.opt, message.mtype.name
    code = str(message.code) if message.code else "Empty"
    protected = options.oscore is not None
    path = None
    if message.code.is_request() and not protected:
        path = "/" + "/".join(quote(part, _PLAIN) for part in options.uri_path)
        if options.uri_query:
            path += "?" + "&".join(quote(part, _PLAIN + "/?") for part in options.uri_query)
    shown = "" if path is None else f" {path[:_LONGEST_PATH]}{'...' * (len(path) > _LONGEST_PATH)}"
    parts = [f"CoAP {kind} {code}{shown}", f"id {message.mid}"]
    if message.token:
        parts.append(f"token {message.token.hex()}")
    if protected:
        parts.append("protected by OSCORE")
    if options.observe is not None:
        parts.append(f"observe {options.observe}")
    for name, block in ("request block", options.block1), ("response block", options.block2):
        if block is not None:
            parts.append(f"{name} {block.block_number}{' of more' * bool(block.more)}")
    if message.payload:
        parts.append(describe_data(message.payload))
    return CoapMessage(
        kind, code, path, message.mid, message.token, message.payload, ", ".join(parts)
    )
