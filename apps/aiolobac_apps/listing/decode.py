"""`aiolobac decode`: lists the frames in a file."""

import sys
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from aiolobac.base.errors import SettingsError
from aiolobac.settings.model import Settings
from aiolobac_apps.listing.view import CountReached, Listing, View
from aiolobac_apps.shell.files import open_capture
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note


def decode(path: Path, keywords: Keywords, view: View, *, rssi_for_fcs: bool = False) -> None:
    settings = Settings.parse(keywords)
    with ExitStack() as stack:
        capture = stack.enter_context(open_capture(path, settings.draft, rssi_for_fcs=rssi_for_fcs))
        if view.write and view.write.exists() and path.exists() and view.write.samefile(path):
            raise SettingsError(f"-w would overwrite {path} while it is being read")
        listing = Listing(view, settings, live=capture.size is None)
        # Lines that scroll by on the terminal are progress enough, and would tear a bar.
        quiet = not sys.stdout.isatty()
        frames = stack.enter_context(closing(capture.frames(progress=quiet)))
        contexts = capture.reader.contexts
        with suppress(CountReached):
            for when, frame in frames:
                if not listing.frames:
                    # Whoever pastes a token wants to see it.
                    listing.shows_upkeep |= capture.reader.format == "hex"
                    stack.enter_context(listing.recording(capture.reader.baud))
                if capture.reader.contexts is not contexts:
                    contexts = capture.reader.contexts
                    listing.learn(contexts)
                listing.add(when, frame, capture.reader.number)
    if listing.frames or capture.is_blank:
        summary = [listing.summary(capture.reader.noise), *capture.leftovers()]
        note(f"{', '.join(summary)}; {listing.rate:,.0f} frames/s")
    capture.finish()
