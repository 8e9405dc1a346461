"""IPv6 over MS/TP (RFC 8163): the `Link` that joins the LoBAC adaptation to the MAC."""

from __future__ import annotations

import asyncio
import logging
from collections import Counter, deque
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from random import Random
from typing import TYPE_CHECKING

from aiolobac.base.drops import DropCounter, Dropped
from aiolobac.base.errors import ClosedError, DetectionError, SettingsError
from aiolobac.base.events import LinkEvent, LinkEventKind
from aiolobac.base.queue import Entry, Settled
from aiolobac.link.interface import Link, LinkListener, LinkStatistics
from aiolobac.link.mstp.autobaud import detect_baud
from aiolobac.link.mstp.frame_endpoint import FrameEndpoint, FrameService
from aiolobac.link.mstp.mac_client import MacClient
from aiolobac.link.mstp.status import RingStatus, logger
from aiolobac.link.mstp.watchers import NodeCapture, Watchers
from aiolobac.link.simulation import find_simulation
from aiolobac.link.transport import Connector, PortRequest
from aiolobac.link.worker.channel import Logged
from aiolobac.link.worker.messages import Failed, MacConfig, Report
from aiolobac.lowpan.context import ContextTable
from aiolobac.lowpan.link import OutgoingPacket
from aiolobac.lowpan.lobac import decode_msdu, encode_msdu
from aiolobac.mstp.frames import FrameType
from aiolobac.mstp.master import MasterParameters
from aiolobac.mstp.profile import MstpProfile
from aiolobac.mstp.service import AddressSettled, Captured, DataIndication, DataRequest
from aiolobac.mstp.station import StationConfig
from aiolobac.mstp.timing import octet_time
from aiolobac.settings.model import Settings

if TYPE_CHECKING:
    from pathlib import Path

    from aiolobac.capture.recorder import Recorder

MAX_EARLY_EVENTS = 32
T_REVIEW = 1.0
"""How often the search for an address checks whether it can still succeed."""


class MstpLink(Link):
    def __init__(
        self,
        connector: Connector,
        url: str,
        settings: Settings,
        contexts: ContextTable,
        rng: Random,
    ) -> None:
        self._simulation = find_simulation(connector)
        if self._simulation and settings.isolation == "process":
            raise SettingsError(f"isolation='process': a {url} exists only in this process")
        super().__init__(settings.send_queue)
        self._connector = connector
        self._request = PortRequest(url=url, rs485=settings.rs485, keep_rts=settings.keep_rts)
        self._settings = settings
        self._contexts = contexts
        self._seed = rng.getrandbits(64)
        self._frame_type = FrameType.DRAFT_IPV6 if settings.draft else FrameType.IPV6
        self._status = RingStatus(self.health)
        self._cleanup = ExitStack()
        self._client: MacClient | None = None
        self._frames: FrameService | None = None
        self._listener: LinkListener | None = None
        self._early: deque[LinkEvent | Failed] = deque(maxlen=MAX_EARLY_EVENTS)
        self._settled: asyncio.Future[AddressSettled | Failed] | None = None
        self._closed = False
        self._frames_received = 0
        self._drops: DropCounter = Counter()
        self.watchers = Watchers(lambda command: self._mac.submit(command))

    async def open(self, listener: LinkListener) -> None:
        settings = self._settings
        self._request = replace(self._request, baud=await self._find_baud())
        inline = settings.isolation == "inline" or self._simulation is not None
        self._client = MacClient(
            self._connector,
            self._mac_config(),
            self._handle,
            self.backlog,
            self._status,
            inline=inline,
        )
        await self._client.open()
        if settings.capture is not None:  # only now, so that a wrong port costs no earlier capture
            self._start_capture(settings.capture)
        mac = settings.mac if isinstance(settings.mac, int) else await self._find_address()
        self.profile = MstpProfile(mac, settings.mtu)
        asyncio.get_running_loop().call_soon(self._start, listener)
        ipv6_types = {FrameType.IPV6, self._frame_type}
        self._frames = FrameService(
            self.backlog, self._client.submit, self._drops, settings, ipv6_types
        )

    def to_part(self, outgoing: OutgoingPacket) -> DataRequest:
        source, destination = self.profile.address[0], outgoing.next_hop[0]
        contexts = self._contexts if outgoing.use_contexts else {}
        msdu = encode_msdu(outgoing.packet, source, destination, contexts, ghc=outgoing.use_ghc)
        return DataRequest(int(self._frame_type), destination, msdu)

    def enqueue(self, entry: Entry) -> None:
        self._mac.enqueue(entry)

    def withdraw(self, number: int) -> None:
        self._mac.withdraw(number)

    @property
    def joined(self) -> bool:
        return self._listener is not None and self._status.in_ring

    @property
    def round_trip(self) -> float:
        rotation = self._mac.task.rotation
        # A turn of the token each way and one to spare, and two frames of 100 octets.
        return 3 * (0.3 if rotation is None else rotation) + 200 / self.octets_per_second

    @property
    def responsive(self) -> bool:
        return self._mac.responsive

    @property
    def stations(self) -> tuple[int, ...]:
        return self._mac.task.stations

    @property
    def octets_per_second(self) -> float:
        return 1 / octet_time(self._request.baud)

    def statistics(self) -> LinkStatistics:
        snapshot = self._mac.snapshot()
        return LinkStatistics(
            frames_sent=self.backlog.frames_sent,
            frames_received=self._frames_received,
            drops=self._drops + Counter(snapshot.drops),
            ring=snapshot.ring,
        )

    def open_frames(self, frame_types: Collection[int], client_only: bool = False) -> FrameEndpoint:
        assert self._frames is not None
        return self._frames.open(frame_types, client_only)

    async def aclose(self) -> None:
        if self._closed:
            return
        self._closed, self._listener = True, None
        self._status.close()
        if self._frames is not None:
            self._frames.fail(ClosedError("the node is closed"))
        try:
            if self._client is not None:
                await self._client.aclose()
        finally:
            self.backlog.close()
            self._cleanup.close()

    @property
    def _mac(self) -> MacClient:
        assert self._client is not None, "the link is not open"
        return self._client

    def _start_capture(self, path: Path) -> None:
        part = self.health.add_part("capture")
        capture = NodeCapture(path, partial(self._open_recorder, path), part, self._drops)
        self._cleanup.callback(capture.close)
        self._cleanup.enter_context(self.watchers.watch(capture.record))

    def _open_recorder(self, path: Path) -> Recorder:
        from aiolobac.capture.recorder import Recorder

        settings = self._settings
        return Recorder(
            path,
            self._contexts,
            draft=settings.draft,
            baud=self._request.baud,
            max_size=settings.capture_size,
            max_files=settings.capture_files,
            wait=False,
        )

    async def _find_baud(self) -> int:
        settings = self._settings
        if self._simulation and "baud" not in settings.model_fields_set:
            return self._simulation.baud
        if settings.baud == "auto":
            return await detect_baud(self._connector, self._request, settings.detection_timeout)
        return settings.baud

    async def _find_address(self) -> int:
        loop = asyncio.get_running_loop()
        self._settled, start = loop.create_future(), loop.time()
        deadline = start + self._settings.detection_timeout
        while not self._settled.done():
            only_garbage = self._hears_only_garbage()
            await asyncio.wait([self._settled], timeout=min(deadline - loop.time(), T_REVIEW))
            if not self._settled.done() and (
                loop.time() >= deadline or (only_garbage and self._hears_only_garbage())
            ):
                finding = self._early[-1] if self._early else "no free address was polled in time"
                hint = '; try baud="auto" (--baud auto)' if only_garbage else ""
                raise DetectionError(
                    f"found no address on {self._request.url} in {loop.time() - start:.3g} s: "
                    f"{finding}{hint}"
                )
        if isinstance(outcome := self._settled.result(), Failed):
            raise outcome.error
        return outcome.mac

    def _hears_only_garbage(self) -> bool:
        latest = self._early[-1] if self._early else None
        garbled = isinstance(latest, LinkEvent) and latest.kind is LinkEventKind.NO_VALID_FRAMES
        return garbled and not self._mac.task.stations

    def _mac_config(self) -> MacConfig:
        settings = self._settings
        station = StationConfig(
            mac=settings.mac if isinstance(settings.mac, int) else None,
            baud=self._request.baud,
            master=MasterParameters(
                max_master=settings.max_master,
                max_info_frames=settings.max_info_frames,
                usage_timeout=settings.usage_timeout,
            ),
            draft=settings.draft,
            short_visit=settings.short_visit,
        )
        return MacConfig(
            request=self._request, station=station, reconnect=settings.reconnect, seed=self._seed
        )

    def _start(self, listener: LinkListener) -> None:
        if not self._closed:
            self._listener = listener
            while self._early:
                self._notify(self._early.popleft())

    def _handle(self, report: Report | Logged) -> None:
        match report:
            case DataIndication():
                self._frames_received += 1
                try:
                    self._frame_received(report)
                except Exception as error:  # a fault of ours must cost this one frame only
                    self._drops["receive_failed"] += 1
                    line = f"{self._request.url}: cannot handle a frame"
                    self.health.log.write(logger, logging.ERROR, line, cause=error)
            case Settled():
                self.backlog.report(report)
            case Captured():
                self.watchers.captured(report)
            case Logged(name, level, message):
                self.health.log.write(logging.getLogger(name), level, message)
            case LinkEvent():
                self._status.event(report)
                self._notify(report)
            case AddressSettled() | Failed() if self._settled and not self._settled.done():
                self._settled.set_result(report)
            case Failed():
                self._notify(report)

    def _notify(self, report: LinkEvent | Failed) -> None:
        if self._listener is None:
            self._early.append(report)
        elif isinstance(report, Failed):
            listener, self._listener = self._listener, None
            if self._frames is not None:
                self._frames.fail(report.error)
            self.backlog.close()
            listener.link_failed(report.error)
        else:
            self._listener.link_event(report)

    def _frame_received(self, frame: DataIndication) -> None:
        received_at = frame.received_at - self._mac.task.clock_offset()
        if self._listener is None or self._frames is None:
            self._drops["closed_undelivered"] += 1
        elif frame.frame_type not in (FrameType.IPV6, self._frame_type):
            self._frames.deliver(replace(frame, received_at=received_at))
        else:
            draft = frame.frame_type != FrameType.IPV6
            try:
                packet = decode_msdu(
                    frame.data, frame.source, frame.destination, self._contexts, draft=draft
                )
            except Dropped as error:
                self._drops[error.reason] += 1
                return
            self._listener.packet_received(
                packet, bytes([frame.source]), bytes([frame.destination]), received_at
            )
