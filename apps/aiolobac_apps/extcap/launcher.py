"""The script in Wireshark's extcap folder that starts us with this Python."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from aiolobac_apps.shell.exits import CommandError

_IS_WINDOWS = os.name == "nt"
_NAME = "aiolobac.bat" if _IS_WINDOWS else "aiolobac"
_MARK = "Written by aiolobac extcap install."
_TIMEOUT = 30


def install(folder: Path | None, ports: list[str]) -> list[Path]:
    # Wireshark runs in any folder, from which -P keeps Python from importing.
    command = [sys.executable, "-P", "-m", "aiolobac_apps", "extcap", "answer"]
    for port in ports:
        is_relative = "://" not in port and os.path.lexists(port) and not _IS_WINDOWS
        command += ["--also", str(Path(port).absolute()) if is_relative else port]
    if _IS_WINDOWS:
        line = " ".join(f'"{word}"' for word in command).replace("%", "%%")
        script = f"@echo off\nrem {_MARK}\nchcp 65001 >nul\n{line} %*\n"
    else:
        script = f'#!/bin/sh\n# {_MARK}\nexec {shlex.join(command)} "$@"\n'
    paths = _paths(folder)
    for path in paths:
        if os.path.lexists(path) and not _is_ours(path):
            raise CommandError(f"{path} is there already, and is not ours to replace")
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(script, "utf-8", "surrogateescape")
        path.chmod(0o755)
    return paths


def uninstall(folder: Path | None) -> list[Path]:
    paths = list(filter(_is_ours, _paths(folder)))
    for path in paths:
        path.unlink()
    return paths


def _is_ours(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return _MARK.encode() in file.read(100)
    return False


def _paths(folder: Path | None) -> list[Path]:
    folders = [folder] if folder else _ask_tshark() or _usual_folders()
    return [each / _NAME for each in folders]


def _ask_tshark() -> list[Path]:
    tshark = shutil.which("tshark")
    if tshark is None:
        return []
    try:
        answer = subprocess.run([tshark, "-G", "folders"], capture_output=True, timeout=_TIMEOUT)
    except (OSError, subprocess.TimeoutExpired):
        return []
    folders = dict(re.findall(r"(?m)^([^:\n]+):\s+(.*\S)", os.fsdecode(answer.stdout)))
    if personal := folders.get("Personal Extcap path"):
        return [Path(personal)]
    # Wireshark 4.0 has such a folder too, though tshark does not list it.
    configuration = folders.get("Personal configuration")
    return [Path(configuration, "extcap")] if configuration else []


def _usual_folders() -> list[Path]:
    """Those of Wireshark 4.0 and of later releases. Each reads only its own."""
    try:
        home = Path.home()
    except RuntimeError:
        raise CommandError("there is no home directory; give --dir") from None
    if _IS_WINDOWS:
        return [Path(os.environ.get("APPDATA") or home / "AppData/Roaming", "Wireshark/extcap")]
    configuration = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    # A new folder of preferences would hide one that has the older name.
    is_old = (home / ".wireshark").is_dir() and not (configuration / "wireshark").is_dir()
    preferences = home / ".wireshark" if is_old else configuration / "wireshark"
    return [preferences / "extcap", home / ".local/lib/wireshark/extcap"]
