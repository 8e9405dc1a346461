"""Lists the public surface, a promise to a line.

`python -m tests.promises.surface > tests/promises/COMMIT/surface.txt` records a release.
"""

import dataclasses
import enum
import importlib
import inspect
from importlib.metadata import distribution

import pydantic
import typer

from aiolobac_apps.commands import build_app

MODULES = (
    "aiolobac",
    "aiolobac.bacnet",
    "aiolobac.border",
    "aiolobac.coap",
    "aiolobac.link.transport",
    "aiolobac.metrics",
    "aiolobac.testing",
)
# What these classes owe to the library's own interfaces, and the manual does not offer.
INTERNAL = {"handle", "link_event", "node_ended", "new_clock", "new_random", "check_link"}
INTERNAL |= {"share_contexts"}
CONSTRUCTED_BY_A_NODE = {"EventStream", "FrameEndpoint", "Node", "UdpSocket", "Uplink"}
CONSTRUCTED_BY_A_NODE |= {"CoapEndpoint", "OutgoingMessage", "Updates"}


def surface():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield from _value(f"{module.__name__}.{name}", getattr(module, name))
    for entry in distribution("aiolobac").entry_points:
        yield f"entry point {entry.group} {entry.name} = {entry.value}"
    yield from _command("aiolobac", typer.main.get_command(build_app("")))


def _value(name, value):
    yield name
    if inspect.isclass(value):
        yield from _class(name, value)
    elif inspect.isfunction(value) or inspect.ismethod(value):
        yield from _function(name, value)


def _function(name, function):
    if inspect.iscoroutinefunction(function):
        yield f"{name} is async"
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = each.kind.name.lower() if each.kind > each.POSITIONAL_OR_KEYWORD else place
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}({where}: {each.name}{default})"


def _class(name, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{each.name} = {each.value!r}" for each in kind)
        return
    if issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:-3])
    elif issubclass(kind, pydantic.BaseModel):  # each field is a TOML key and a variable too
        for key, field in kind.model_fields.items():
            yield f"{name}.{key} = {field.get_default(call_default_factory=True)!r}"
    elif dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    elif "__init__" in vars(kind) and kind.__name__ not in CONSTRUCTED_BY_A_NODE:
        yield from _function(name, kind.__init__)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("aiolobac")] or [kind]
    for key in dict.fromkeys(key for base in ours for key in vars(base)):
        protocol = key in ("__aenter__", "__aiter__", "__enter__")
        if protocol or not (key.startswith(("_", "model_")) or key in INTERNAL):
            yield from _value(f"{name}.{key}", getattr(kind, key))


def _command(name, command):
    yield f"$ {name}"
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for place, each in enumerate(arguments):
        yield f"$ {name} argument {place}{'' if each.required else ', optional'}"
    for each in command.params:
        if each not in arguments:
            yield from (f"$ {name} {flag}" for flag in each.opts + each.secondary_opts)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _command(f"{name} {word}", subcommand)


if __name__ == "__main__":
    print(*dict.fromkeys(surface()), sep="\n")
