"""Where every command departs from Typer's ways: grouped help, and negative numbers."""

import re
from functools import partial
from typing import Any

from aiolobac_apps.shell.options import HELP_GROUPS

_NEGATIVE = re.compile(r"-[.,]?[0-9]")


def group_help(command: Any) -> None:
    """Have `--help` list the command's own options first, and then each `rich_help_panel`.

    Typer heeds the panels only in the help that Rich draws, which is slow to load.
    """
    command.format_options = partial(_format_options, command)


def _format_options(command: Any, context: Any, formatter: Any) -> None:
    sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
    for parameter in command.get_params(context):
        if record := parameter.get_help_record(context):
            usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
            sections.setdefault(parameter.rich_help_panel or usual, []).append(record)
    for title in [*(title for title in sections if title not in HELP_GROUPS), *HELP_GROUPS]:
        if sections.get(title):
            with formatter.section(title):
                formatter.write_dl(sections[title])


def admit_negatives(command: Any, words: list[str]) -> list[str]:
    """The same command line, with `-5.5` made an argument rather than an unknown option."""
    valued = {
        flag
        for option in command.params
        if option.param_type_name == "option" and not (option.is_flag or option.count)
        for flag in option.opts
    }
    options: list[str] = []
    arguments: list[str] = []
    rest = iter(words)
    for word in rest:
        if word == "--":
            arguments += rest
        elif word == "-" or not word.startswith("-") or _NEGATIVE.match(word):
            arguments.append(word)
        elif not _awaits_value(word, valued):
            options.append(word)
        elif (value := next(rest, None)) is None:
            return [*options, word]  # for Typer to complain of
        else:
            options += word, value
    return [*options, "--", *arguments]


def _awaits_value(word: str, valued: set[str]) -> bool:
    if word.startswith("--"):
        return word in valued
    # In a cluster such as `-ac`, the first letter that takes a value takes the rest as that.
    takers = [place for place, letter in enumerate(word) if f"-{letter}" in valued]
    return takers[:1] == [len(word) - 1]
