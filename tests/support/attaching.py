"""Lets one test run against both kinds of node."""

import socket
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

from aiolobac import attach, open_lobac

KINDS = ["owner", "attached"] if hasattr(socket, "AF_UNIX") else ["owner"]


@asynccontextmanager
async def open_as(kind, port, **settings):
    """`open_lobac`, or a node attached to what that gives."""
    if kind == "owner":
        async with open_lobac(port, **settings) as node:
            yield node
        return
    with tempfile.TemporaryDirectory() as directory:  # `tmp_path` may be too long for a socket
        control = Path(directory, "control.sock")
        async with open_lobac(port, control=control, **settings), attach(control) as node:
            yield node
