"""What crosses the control socket: lines of JSON, each an object with a `version`.

A connection carries one request, and closing it withdraws the request.

    request     its other keys               the answer
    identify                                 one line: who the node is
    status                                   one line
    ping        destination, size, timeout   one line: `replies`, or why there are none
    watch                                    lines for ever: the node's view, frames, losses
    attach                                   one line, then lines both ways: see `requests.py`

An answer with the key `refused` says why there is no other.
"""

import asyncio
import json
import socket
from typing import Any, TypeAlias

from aiolobac.base.errors import LobacError, NotSent, SettingsError

VERSION = 1
MAX_REQUEST_SIZE = 1024
MAX_ANSWER_SIZE = 4 << 20
"""Room for the status of a router with the largest registry."""

ATTACHED_MEMORY = 128 * 1024
"""Octets of one attached program's messages in the node. Its further messages wait in it."""
MAX_ATTACHED_PINGS = 32
HEARTBEAT = 0.5
"""Seconds between the node's messages to an attached program, at most."""

_READ_SIZE = 1 << 16

Message: TypeAlias = dict[str, Any]


class ControlError(LobacError):
    """A running node cannot be asked."""


class BadMessage(ControlError):
    """The other end does not speak this protocol."""


def encode(**fields: object) -> bytes:
    return json.dumps({"version": VERSION, **fields}, separators=(",", ":")).encode() + b"\n"


def decode(line: bytes) -> Message:
    try:
        message = json.loads(line.decode())
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict) or type(message.get("version")) is not int:
        raise BadMessage("a message must be a line of JSON, and an object with a version")
    if (version := message.pop("version")) != VERSION:
        raise BadMessage(
            f"the two ends speak versions {VERSION} and {version} of the control protocol; "
            f"use one release of aiolobac for both"
        )
    return message


_ERRORS = NotSent, SettingsError, OSError, ValueError


def describe_error(error: Exception) -> list[Any]:
    """An error as JSON, for `rebuild_error` at the other end."""
    kind = next(kind for kind in _ERRORS if isinstance(error, kind))
    if isinstance(error, OSError) and error.errno is not None:
        return [kind.__name__, error.errno, error.strerror]
    return [kind.__name__, str(error)]


def rebuild_error(description: list[Any]) -> Exception:
    name, *arguments = description
    return next(kind for kind in _ERRORS if kind.__name__ == name)(*arguments)


class MessageReader:
    """Reads from a non-blocking socket, and holds no more than `limit` octets."""

    def __init__(self, sock: socket.socket, limit: int) -> None:
        self._sock, self._limit = sock, limit
        self._held = bytearray()

    @property
    def unread(self) -> bytes:
        return bytes(self._held)

    async def read(self) -> Message | None:
        """The next message, or None if the other end closed between two."""
        loop, searched = asyncio.get_running_loop(), 0
        while (end := self._held.find(b"\n", searched)) < 0:
            searched = len(self._held)
            if searched >= self._limit:
                raise BadMessage(f"a message may have {self._limit} octets at most")
            await asyncio.sleep(0)  # `sock_recv` never yields while there is more to read
            try:
                more = await loop.sock_recv(self._sock, min(self._limit - searched, _READ_SIZE))
            except ConnectionError:
                more = b""
            if not more:
                if self._held:
                    raise BadMessage("the connection ended within a message")
                return None
            self._held += more
        line = bytes(self._held[:end])
        del self._held[: end + 1]
        return decode(line)
