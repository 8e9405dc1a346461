"""`aiolobac sniff`: lists the frames on a trunk."""

import asyncio
from contextlib import suppress

from aiolobac.analysis.findings import counted
from aiolobac.analysis.rules.listening import unreadable
from aiolobac.analysis.survey import Survey
from aiolobac.link.mstp.listener import Listener
from aiolobac.link.registry import Port
from aiolobac.mstp.frames import Frame
from aiolobac.mstp.receiver import InvalidFrame
from aiolobac.node.control.client import NodeListener, find_node
from aiolobac.settings.model import Settings
from aiolobac_apps.listing.view import CountReached, Listing, View
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note
from aiolobac_apps.shell.runner import at_most

EXPLAIN_AFTER = 3.0
"""Seconds without a valid frame after which we say what that means."""


async def sniff(port: Port, keywords: Keywords, view: View, duration: float | None) -> None:
    settings = Settings.parse(keywords)
    if running := await find_node(port, settings.control):
        settings = settings.model_copy(update={"draft": running.draft})
    listing = Listing(view, settings, live=True)
    listing.readers.preload("bacnet", "coap")
    listener = NodeListener(running) if running else Listener(port, settings)
    if settings.baud == "auto" and isinstance(listener, Listener):
        await listener.find_baud(settings.detection_timeout)
    async with listener.opened():
        with listing.recording(listener.baud, limited=True):
            note(f"Listening on {listener}")
            sniffer = _Sniffer(listener, listing)
            timer = asyncio.get_running_loop().call_later(EXPLAIN_AFTER, sniffer.explain)
            try:
                with suppress(CountReached):
                    async with at_most(duration):
                        await listener.deliver(sniffer.add)
            finally:
                timer.cancel()
                if listing.frames:
                    sniffer.explain()
                missed = f", {sniffer.lost:,} missed" if sniffer.lost else ""
                note(listing.summary(listener.noise) + missed)


class _Sniffer:
    """Passes frames to the listing, and says what keeps us from hearing them."""

    def __init__(self, listener: Listener | NodeListener, listing: Listing) -> None:
        self._listener, self._listing = listener, listing
        self._garbage: Survey | None = Survey(listener.baud)
        """What has been heard, until there is a valid frame or an explanation."""
        self._contexts: object = None
        self.lost = 0

    def add(self, when: float, frame: Frame | InvalidFrame) -> None:
        listener = self._listener
        if isinstance(listener, NodeListener):
            if listener.contexts is not self._contexts:
                self._contexts = listener.contexts
                self._listing.learn(listener.contexts)
            if missed := listener.lost - self.lost:
                self.lost = listener.lost
                note(f"Missed {counted(missed, 'frame')} here", "yellow")
        elif listener.via_telnet and not self._listing.frames:
            note("The device server is in telnet mode. A node would need raw mode.", "yellow")
        if isinstance(frame, Frame):
            self._garbage = None
        elif self._garbage:
            self._garbage.add(when, frame)
        self._listing.add(when, frame)

    def explain(self) -> None:
        survey, self._garbage = self._garbage, None
        if survey:
            survey.count_noise(self._listener.noise)
            if finding := unreadable(survey):
                with suppress(OSError):
                    note(finding.message, "yellow")
