"""A capture for Wireshark, which is `sniff -w -` into its pipe."""

import os
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from aiolobac.base.errors import SettingsError
from aiolobac.link.registry import resolve_port
from aiolobac_apps.extcap.protocol import NO_FILTER
from aiolobac_apps.listing.sniff import sniff
from aiolobac_apps.listing.view import View
from aiolobac_apps.shell.options import STANDARD_STREAM, Keywords
from aiolobac_apps.shell.runner import run_until_stopped


def capture_into(fifo: Path, port: str, keywords: Keywords, capture_filter: str) -> None:
    # Wireshark waits until the pipe has been opened, so no failure may come before that.
    # Wireshark shows any text on standard error as a failure, so write only failures there.
    with (
        fifo.open("w") as pipe,
        Path(os.devnull).open("w", encoding="utf-8") as nowhere,
        redirect_stdout(pipe),
        redirect_stderr(nowhere),
    ):
        os.dup(pipe.fileno())  # the pipe's end ends the capture, so it must follow our complaint
        if capture_filter:
            raise SettingsError(NO_FILTER)
        if not port:
            raise SettingsError("give the port in this interface's options (extcap.aiolobac.port)")
        keywords = dict(keywords)
        if keywords.setdefault("baud", "auto") == "auto" and not resolve_port(port)[0].sets_baud:
            del keywords["baud"]
        run_until_stopped(sniff(port, keywords, View(write=STANDARD_STREAM), None))
