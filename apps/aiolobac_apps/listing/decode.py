"""`aiolobac decode`: lists the frames in a file."""

import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from aiolobac.base.errors import SettingsError
from aiolobac.settings.model import Settings
from aiolobac_apps.listing.view import Enough, Listing, View
from aiolobac_apps.shell.files import open_capture
from aiolobac_apps.shell.options import Keywords
from aiolobac_apps.shell.output import note


def decode(path: Path, keywords: Keywords, view: View) -> None:
    settings = Settings.parse(keywords)
    with ExitStack() as stack:
        capture = stack.enter_context(open_capture(path, settings.draft))
        if view.write and view.write.exists() and path.exists() and view.write.samefile(path):
            raise SettingsError(f"-w would overwrite {path} while it is being read")
        listing = Listing(view, settings, live=capture.size is None)
        # Lines that scroll by on the terminal are progress enough, and would tear a bar.
        quiet = not sys.stdout.isatty()
        frames = stack.enter_context(closing(capture.frames(progress=quiet)))
        start = time.perf_counter()
        with suppress(Enough):
            for when, frame in frames:
                if not listing.frames:
                    # Whoever pastes a token wants to see it.
                    listing.shows_upkeep |= capture.reader.format == "hex"
                    stack.enter_context(listing.recording(capture.reader.baud))
                listing.add(when, frame)
    if listing.frames or capture.is_blank:
        rate = listing.frames / (time.perf_counter() - start)
        summary = [listing.summary(capture.reader.noise), *capture.leftovers()]
        note(f"{', '.join(summary)}; {rate:,.0f} frames/s")
    capture.finish()
