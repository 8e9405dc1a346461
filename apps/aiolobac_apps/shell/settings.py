"""Gathers settings from flags, `AIOLOBAC_*` variables and a TOML file, in that precedence."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from aiolobac.base.errors import SettingsError
from aiolobac.capture.text import text_encoding
from aiolobac.settings.model import Settings
from aiolobac_apps.shell.options import FLAGS, Keywords, Shape
from aiolobac_apps.shell.output import note

PREFIX = "AIOLOBAC_"
CONFIG_VARIABLE = PREFIX + "CONFIG"
MAX_FILE_SIZE = 1 << 20


def gather(flags: Mapping[str, Any], config: Path | None) -> Keywords:
    """The settings that the user gave and no others, checked against the model."""
    if config is None and os.environ.get(CONFIG_VARIABLE):
        config = Path(os.environ[CONFIG_VARIABLE])
    values = _read_file(config) if config else {}
    origins = dict.fromkeys(values, str(config))
    for name, text in _read_environment().items():
        many = name in FLAGS and FLAGS[name].shape in (Shape.LIST, Shape.PAIRS)
        origins[name] = PREFIX + name.upper()
        values[name] = _shaped(name, text.replace(",", " ").split() if many else text)
    for name, value in flags.items():
        if value not in (None, []):
            values[name] = _shaped(name, value)
            origins.pop(name, None)
    try:
        Settings.parse(values)
    except SettingsError as error:
        words = re.findall(r"\w+", str(error))
        blamed = dict.fromkeys(origin for name, origin in origins.items() if name in words)
        raise SettingsError(f"{error} (from {', '.join(blamed)})" if blamed else error) from None
    return values


def _shaped(name: str, value: Any) -> Any:
    return _pairs(name, value) if name in FLAGS and FLAGS[name].shape is Shape.PAIRS else value


def _pairs(name: str, items: Iterable[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items:
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise SettingsError(f"{name}: {item!r} is not of the form {FLAGS[name].metavar}")
        if pairs.setdefault(key, value) != value:
            raise SettingsError(f"{name}: {key} is given twice")
    return pairs


def _read_environment() -> dict[str, str]:
    known = {PREFIX + name.upper(): name for name in Settings.model_fields}
    values = {}
    for variable, text in os.environ.items():
        if not variable.startswith(PREFIX) or variable == CONFIG_VARIABLE or not text.strip():
            continue
        if variable in known:
            values[known[variable]] = text.strip()
            continue
        names = [*Settings.model_fields, "config"]
        if nearest := get_close_matches(variable.removeprefix(PREFIX).lower(), names, n=1):
            raise SettingsError(
                f"unknown variable {variable} (did you mean {PREFIX}{nearest[0].upper()}?)"
            )
        note(f"warning: {variable} is not a setting, and is ignored", "yellow")
    return values


def _read_file(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            octets = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    encoding = text_encoding(octets)
    if encoding is None or len(octets) > MAX_FILE_SIZE:
        raise SettingsError(f"{path} is not a TOML file")
    text = re.sub(r"\r+\n?", "\n", octets.decode(encoding, errors="replace"))
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path}: {error}{_quote_line(text, str(error))}") from None
    values: dict[str, Any] = {}
    for key, value in table.items():
        # A legacy code page does no harm in a comment, but in a path it would.
        if "\N{REPLACEMENT CHARACTER}" in str(value):
            raise SettingsError(f"{path}: {key} is not in UTF-8; save the file as UTF-8")
        if values.setdefault(key.replace("-", "_"), value) is not value:
            raise SettingsError(f"{path}: {key} is given twice")
    return values


def _quote_line(text: str, complaint: str) -> str:
    match = re.search(r"at line (\d+)", complaint)
    return f": {text.split(chr(10))[int(match[1]) - 1].strip()[:80]}" if match else ""
