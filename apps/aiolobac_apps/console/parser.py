"""Makes a command of `aiolobac console` from a method."""

from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any, NamedTuple


class Command(NamedTuple):
    method: Callable[..., Any]
    parser: ArgumentParser


class _Parser(ArgumentParser):
    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        return self.parse_intermixed_args(args, namespace)  # so that options may precede TEXT


def make_commands(*methods: Callable[..., Any]) -> dict[str, Command]:
    """Each has its method's name, and its docstring as help. The caller adds the arguments."""
    return {
        method.__name__: Command(method, _Parser(method.__name__, description=method.__doc__))
        for method in methods
    }
