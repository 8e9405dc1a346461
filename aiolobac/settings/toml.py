"""Reads a TOML file as editors save it, and as it arrives from a web page or a mail."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from aiolobac.base.errors import SettingsError
from aiolobac.base.text import text_encoding

MAX_FILE_SIZE = 1 << 20

# Strings and comments are matched so that they can be left as they are.
_TOKEN = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#[^\n]*)'''
    r"|[\u201c\u201d\u201e](?P<double>[^\u201c\u201d\u201e\"\n]*)[\u201c\u201d\"]"
    r"|[\u2018\u2019](?P<single>[^\u2018\u2019'\n]*)[\u2018\u2019']"
    r"|(?P<blank>[^\S \t\n])"
    r"|(?<![^\n])```[a-z]*"  # the fence around a sample
    r"|[\u200b-\u200f\u2060\ufeff\x1a]",  # of no width, or the end of a DOS file
    re.DOTALL,
)


def read_toml(path: Path) -> dict[str, Any]:
    """The file's contents, with keys such as `Max-Master` spelled `max_master`."""
    try:
        with open(os.path.expanduser(path), "rb") as file:  # noqa: PTH111, PTH123 (needs no home)
            octets = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    encoding = text_encoding(octets)
    if encoding is None or len(octets) > MAX_FILE_SIZE:
        raise SettingsError(f"{path} is not a TOML file")
    if encoding == "utf-8-sig":  # a legacy code page's non-breaking space, between ASCII
        octets = re.sub(rb"(?<![\x80-\xff])\xa0+", "\xa0".encode(), octets)
    text = re.sub(r"\r+\n?", "\n", octets.decode(encoding, errors="replace"))
    try:
        return _respelled(tomllib.loads(_TOKEN.sub(_plain, text)), path)
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path}: {error}{_quote_line(text, str(error))}") from None
    except (RecursionError, ValueError) as error:
        if isinstance(error, SettingsError):
            raise
        raise SettingsError(f"{path} is not a file of settings") from None


def _plain(token: re.Match[str]) -> str:
    match token.lastgroup:
        case "kept":
            return token[0]
        case "double":
            return f'"{token["double"]}"'
        case "single":
            return f"'{token['single']}'"
        case "blank":
            return " "
    return ""


def _respelled(table: dict[str, Any], path: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in table.items():
        # A legacy code page does no harm in a comment, but in a path it would.
        if "\N{REPLACEMENT CHARACTER}" in str(value):
            raise SettingsError(f"{path}: {key} is not in UTF-8; save the file as UTF-8")
        is_address = re.fullmatch(r"[0-9a-fA-F-]+", key)
        name = key if is_address else key.lower().replace("-", "_")
        if name in values:
            raise SettingsError(f"{path}: {key} is given twice")
        values[name] = _respelled(value, path) if isinstance(value, dict) else value
    return values


def _quote_line(text: str, complaint: str) -> str:
    match = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(match[1]) - 1] if match else text.rstrip().rpartition("\n")[2]
    key, equals, value = line.partition("=")
    if key.strip().lower() == "secret":
        line = f"{key}= ..."
    needs_quotes = equals and re.fullmatch(r"[^\"'\[{]+", value.partition("#")[0].strip())
    hint = " (text goes in quotes)" if needs_quotes and "overwrite" not in complaint else ""
    return f": {line.strip()[:80]}{hint}"
