"""`aiolobac sniff`: lists the frames on a trunk."""

import asyncio
from contextlib import suppress

from aiolobac.analysis.findings import nothing_valid
from aiolobac.link.mstp.listener import Listener
from aiolobac.link.registry import Port
from aiolobac.settings.model import Settings
from aiolobac_apps.listing.view import Enough, Listing, View
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note
from aiolobac_apps.shell.runner import at_most

PATIENCE = 3.0
"""Seconds without a valid frame after which we say what that means."""


async def sniff(port: Port, keywords: Keywords, view: View, duration: float | None) -> None:
    settings = Settings.parse(keywords)
    listing = Listing(view, settings, live=True)
    listener = Listener(port, settings)
    listing.readers.preload("bacnet", "coap")
    if settings.baud == "auto":
        await listener.find_baud(settings.detection_timeout)

    def check() -> None:
        if listing.frames == listing.bad:
            with suppress(OSError):
                note(nothing_valid(listener.octets).message, "yellow")

    async with listener.opened():
        with listing.recording(listener.baud, limited=True):
            note(f"Listening on {listener}")
            timer = asyncio.get_running_loop().call_later(PATIENCE, check)
            try:
                with suppress(Enough):
                    async with at_most(duration):
                        await listener.deliver(listing.add)
            finally:
                timer.cancel()
                note(listing.summary(listener.noise))
