"""The IEEE 802.15.4 link: a device, a port that carries its frames, and the pace of a radio."""

import asyncio
import logging
from random import Random
from typing import Any, cast

from aiolobac.base.drops import Dropped
from aiolobac.base.errors import PortError, SettingsError
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.base.queue import Entry
from aiolobac.ieee802154.device import Device, DeviceConfig
from aiolobac.ieee802154.frames import OCTETS_PER_SECOND
from aiolobac.ieee802154.profile import WpanProfile, is_multicast
from aiolobac.ieee802154.transmitter import INTERFRAME_SPACING, Transmitter
from aiolobac.link.interface import Link, LinkListener, LinkStatistics
from aiolobac.link.transport import Connector, PortRequest, open_port
from aiolobac.lowpan.context import ContextTable
from aiolobac.lowpan.link import OutgoingPacket
from aiolobac.settings.model import Settings

logger = logging.getLogger("aiolobac.link")

_ROUND_TRIP = 0.25
_REANNOUNCE_DELAY = 1.0
_LOCALLY_ADMINISTERED = b"\x02"


class Ieee802154Link(Link, asyncio.DatagramProtocol):
    """Sends no faster than a radio would, so that a burst does not overrun the receivers."""

    def __init__(
        self,
        connector: Connector,
        url: str,
        settings: Settings,
        contexts: ContextTable,
        rng: Random,
    ) -> None:
        super().__init__(settings.send_queue)
        self._connector = connector
        self._url = url
        self._port = self.health.add_part("port")
        self._loop = asyncio.get_running_loop()
        self._device = Device(_device_config(settings, rng), contexts, rng)
        self.profile = self._device.profile
        self._listener: LinkListener | None = None
        self._transport: asyncio.DatagramTransport | None = None
        self._closed = asyncio.Event()
        self._transmitter = Transmitter(self._device, retries=settings.frame_retries)
        self._pacer: asyncio.Handle | None = None
        self._announcer: asyncio.Handle | None = None
        self._recovery: asyncio.Handle | None = None

    async def open(self, listener: LinkListener) -> None:
        await open_port(self._connector, PortRequest(url=self._url), self)
        self._listener = listener
        self._announce()
        self._loop.call_soon(self._report_joined)

    def to_part(self, outgoing: OutgoingPacket) -> OutgoingPacket:
        return outgoing

    def enqueue(self, entry: Entry) -> None:
        self._transmitter.queue.put(entry, self._loop.time())
        self._report_settled()
        self._wake()

    def withdraw(self, number: int) -> None:
        self._transmitter.queue.withdraw(number)
        self._report_settled()

    @property
    def joined(self) -> bool:
        return self._listener is not None

    @property
    def round_trip(self) -> float:
        return _ROUND_TRIP

    @property
    def octets_per_second(self) -> float:
        return OCTETS_PER_SECOND

    def statistics(self) -> LinkStatistics:
        self._device.expire(self._loop.time())
        return LinkStatistics(
            frames_sent=self._transmitter.frames_sent,
            frames_received=self._device.frames_received,
            drops=dict(self._device.drops),
        )

    async def aclose(self) -> None:
        self._stop()
        if self._transport is not None:
            self._transport.abort()
            await self._closed.wait()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        if self._listener is None:
            return
        reception = self._device.receive(data, self._loop.time())
        if reception.ack:
            self._transmit(reception.ack)
        if reception.relay:
            self._transmitter.relay(reception.relay)
            self._wake()
        if reception.acknowledged is not None:
            self._acknowledge(reception.acknowledged)
        if reception.delivery:
            self._listener.packet_received(*reception.delivery)

    def error_received(self, exc: Exception) -> None:
        if isinstance(exc, Dropped):
            self._device.drops[exc.reason] += 1
            return
        self._device.drops["wpan_port_error"] += 1
        message = f"our frames reach nobody: {exc}"
        self._port.fail(message)
        self._report(LinkEventKind.TRANSMIT_FAULT, message)
        # A dispatcher that starts late, or again, knows only those that it hears from.
        if self._recovery is not None:
            self._recovery.cancel()
        if self._listener is not None and self._announcer is None:
            self._announcer = self._loop.call_later(_REANNOUNCE_DELAY, self._announce)

    def connection_lost(self, exc: Exception | None) -> None:
        listener, self._transport = self._listener, None
        self._stop()
        self._closed.set()
        if listener is not None:
            error = PortError(f"{self._url} is lost: {exc or 'it was closed'}")
            error.__cause__ = exc
            listener.link_failed(error)

    def _wake(self) -> None:
        if self._pacer is None:
            self._pacer = self._loop.call_soon(self._send_next_frame)

    def _send_next_frame(self) -> None:
        self._pacer = None
        if transmission := self._transmitter.next_frame(self._loop.time()):
            frame, busy = transmission
            self._pacer = self._loop.call_later(busy, self._send_next_frame)
            self._transmit(frame)
        self._report_settled()

    def _acknowledge(self, sequence: int) -> None:
        if self._pacer is not None and self._transmitter.acknowledge(sequence):
            self._pacer.cancel()
            self._pacer = self._loop.call_later(INTERFRAME_SPACING, self._send_next_frame)

    def _report_settled(self) -> None:
        settled = self._transmitter.queue.settled
        while settled:
            self.backlog.report(settled.pop(0))

    def _announce(self) -> None:
        self._announcer = None
        if self._port.problem is not None:  # it works again if this frame causes no error
            self._recovery = self._loop.call_later(_REANNOUNCE_DELAY, self._port.recover)
        self._transmit(self._device.announcement())

    def _transmit(self, frame: bytes) -> None:
        if self._transport is not None:
            self._transport.sendto(frame)

    def _report_joined(self) -> None:
        message = f"on the air as {self.profile.address.hex(':')}"
        logger.info("%s: %s", self._url, message)
        self._report(LinkEventKind.JOINED, message)

    def _report(self, kind: LinkEventKind, message: str) -> None:
        if self._listener is not None:
            self._listener.link_event(LinkEvent(kind, message))

    def _stop(self) -> None:
        self._listener = None
        for handle in self._pacer, self._announcer, self._recovery:
            if handle is not None:
                handle.cancel()
        self._transmitter.clear()
        self.backlog.close()


def _device_config(settings: Settings, rng: Random) -> DeviceConfig:
    eui64 = settings.eui64 or _LOCALLY_ADMINISTERED + rng.randbytes(7)
    if not any(eui64):
        raise SettingsError("eui64: must not be all zeros")  # RFC 4944 section 6
    ours = WpanProfile(eui64, settings.short_address).address, eui64
    for final, hop in (settings.next_hops or {}).items():
        if is_multicast(final) or is_multicast(hop) or hop in ours:
            route = f"{final.hex(':')} by way of {hop.hex(':')}"
            raise SettingsError(f"next_hops: {route}: a next hop leads from us to one other node")
    return DeviceConfig(
        pan_id=settings.pan_id,
        eui64=eui64,
        short_address=settings.short_address,
        compression=settings.compression,
        next_hops=settings.next_hops,
        mesh_hops=settings.mesh_hops,
        request_acks=settings.frame_retries > 0,
    )
