"""The frames for one watcher. It may be slow, and then it loses frames and is told how many."""

import asyncio
import socket
from typing import NoReturn

from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.node.access import NodeAccess
from aiolobac.node.control.protocol import Message, encode
from aiolobac.node.control.report import Reporter
from aiolobac.node.node import Node

MAX_UNSENT = 1 << 18
"""Octets held for a watcher: some seconds of the busiest trunk."""
BATCH_TIME = 0.05
"""Seconds between writes, so that a watcher is not woken for every token."""


class Feed:
    def __init__(self, node: Node, reporter: Reporter, sock: socket.socket) -> None:
        self._node, self._access, self._sock = node, NodeAccess(node), sock
        self._reporter, self._gaps = reporter, reporter.gaps
        self._unsent = bytearray()
        self._lost = 0
        """Frames since the last that there was room for."""

    @property
    def stalled(self) -> bool:
        return self._lost > 0

    async def run(self) -> NoReturn:
        loop, told = asyncio.get_running_loop(), None
        with self._access.watch_frames(self._add):
            while True:
                batch, self._unsent = self._unsent, bytearray()
                if self._lost:
                    batch += encode(lost=self._lost)
                    self._lost = 0
                if (view := self._view()) != told:
                    batch[:0] = encode(**view)
                    told = view
                if batch:
                    await loop.sock_sendall(self._sock, batch)
                await asyncio.sleep(BATCH_TIME)

    def _add(self, when: float, frame: Frame | InvalidFrame) -> None:
        if len(self._unsent) >= MAX_UNSENT:
            self._lost += 1
            self._access.drops["control_frame_lost"] += 1
            return
        if self._gaps != self._reporter.gaps:
            self._gaps = self._reporter.gaps
            self._unsent += encode(gap=True)
        if isinstance(frame, Frame):
            self._unsent += encode(time=when, frame=frame.octets.hex())
        else:
            self._unsent += encode(
                time=when, frame=frame.octets.hex(), invalid=frame.reason, header=frame.header
            )

    def _view(self) -> Message:
        """What a listener on the port would have counted or had to learn by itself."""
        ring = self._node.statistics().ring
        return {
            "noise": ring.noise_octets if ring else 0,
            "contexts": {number: str(each.prefix) for number, each in self._node.contexts.items()},
        }
