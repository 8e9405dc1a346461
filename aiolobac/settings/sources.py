"""Gathers settings from flags, `AIOLOBAC_*` variables and a TOML file, in that precedence."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from aiolobac.base.errors import SettingsError
from aiolobac.settings.keywords import SETTING_INFO
from aiolobac.settings.model import Settings
from aiolobac.settings.spelling import unquoted
from aiolobac.settings.toml import read_toml

PREFIX = "AIOLOBAC_"
TABLES = ("border", "bacnet")
"""The tables that a file may hold beside a node's settings. Each is checked by its user."""
ARGUMENTS = {
    "port": 'a serial device or a URL in quotes, such as "/dev/ttyUSB0"',
    "metrics": 'a TCP port, or "HOST:PORT" in quotes',
}
"""The arguments of a command that a file may hold too, each with a description of its value."""


@dataclass(frozen=True)
class GivenSettings:
    keywords: dict[str, Any]
    """Only the settings that the user gave, as written. They have been validated."""
    tables: dict[str, dict[str, Any]]
    """Each of `TABLES`, empty if the file lacks it."""
    arguments: dict[str, str]
    """Those of `ARGUMENTS` that the file has."""
    unknown_variables: list[str]
    """Variables that begin with our prefix, but resemble no setting."""


def gather(flags: Mapping[str, Any], config: Path | None, *, client: bool = False) -> GivenSettings:
    """Read every source. A flag that was not given is None or empty.

    A `client` is short-lived. The file and the variables may belong to a running service, so a
    client ignores their `service_only` settings. Otherwise it could become a second router.
    """
    variables, unknown_variables = _read_environment()
    named = variables.pop("config", None)
    config = config or (Path(named) if named else None)
    values = read_toml(config) if config else {}
    tables = {name: _take_table(values, name, config) for name in TABLES}
    arguments = _take_arguments(values, config)
    origins = dict.fromkeys(values, str(config)) | {n: PREFIX + n.upper() for n in variables}
    values |= variables
    if client:
        ignored = {name for name, about in SETTING_INFO.items() if about.service_only}
        values = {name: value for name, value in values.items() if name not in ignored}
    for name, value in flags.items():
        if value not in (None, []):
            values[name] = value
            origins.pop(name, None)
    try:
        Settings.parse(_with_any_prefix(values))
    except SettingsError as error:
        words = re.findall(r"\w+", str(error))
        blamed = dict.fromkeys(origins[n] for n in values if n in origins and n in words)
        raise SettingsError(f"{error} (from {', '.join(blamed)})" if blamed else error) from None
    return GivenSettings(values, tables, arguments, unknown_variables)


def _with_any_prefix(values: dict[str, Any]) -> dict[str, Any]:
    """A `[router]` table may leave its prefix to the command, so check only the rest of it."""
    if isinstance(router := values.get("router"), dict):
        return values | {"router": {"prefix": "fd00::/64"} | router}
    return values


def _take_table(values: dict[str, Any], name: str, path: Path | None) -> dict[str, Any]:
    for key, value in values.items():
        if isinstance(value, dict) and key != name and get_close_matches(key, [name], cutoff=0.75):
            raise SettingsError(f"{path}: unknown table [{key}] (did you mean [{name}]?)")
    table = values.pop(name, {})
    if not isinstance(table, dict):
        raise SettingsError(f"{path}: {name} must be a table, which begins with [{name}]")
    # A line added at the end of the file lands in its last table, where most commands never look.
    if misplaced := [key for key in table if key in SETTING_INFO or key in ARGUMENTS]:
        raise SettingsError(f"{path}: {misplaced[0]} is a node's setting; put it above [{name}]")
    return table


def _take_arguments(values: dict[str, Any], path: Path | None) -> dict[str, str]:
    arguments = {}
    for key in values.keys() - SETTING_INFO.keys() - ARGUMENTS.keys():
        if nearest := get_close_matches(key, ARGUMENTS, cutoff=0.75):
            raise SettingsError(f"{path}: unknown setting {key!r} (did you mean {nearest[0]!r}?)")
    for name in values.keys() & ARGUMENTS.keys():
        value = values.pop(name)
        text = unquoted(str(value))
        is_right_type = isinstance(value, str) or (name == "metrics" and type(value) is int)
        if not (is_right_type and text and text.isprintable()):
            raise SettingsError(f"{path}: {name}={value!r}: must be {ARGUMENTS[name]}")
        arguments[name] = text
    return arguments


def _read_environment() -> tuple[dict[str, str], list[str]]:
    names = [*SETTING_INFO, "config"]
    values, unknown_variables = {}, []
    for variable, text in os.environ.items():
        if not variable.startswith(PREFIX) or not unquoted(text):
            continue
        name = variable.removeprefix(PREFIX).strip().lower()
        if name in names:
            values[name] = unquoted(text)
        elif nearest := get_close_matches(name, names, n=1):
            raise SettingsError(
                f"unknown variable {variable} (did you mean {PREFIX}{nearest[0].upper()}?)"
            )
        else:
            unknown_variables.append(variable)
    return values, unknown_variables
