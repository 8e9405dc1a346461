"""The arguments and options that commands share, each declared once."""

import inspect
import math
from collections.abc import Callable, Iterable
from enum import Enum
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeAlias

import typer

STANDARD_STREAM = Path("-")

Keywords: TypeAlias = dict[str, Any]
"""The settings that the user gave, as keywords for `open_lobac`."""


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("must be a number")
    return value


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be more than 0")
    return value


PortArgument = Annotated[
    str, typer.Argument(metavar="PORT", help="A serial device, or a URL such as tcp://HOST:PORT.")
]
Duration = Annotated[
    float | None,
    typer.Option("--duration", "-d", metavar="SECONDS", callback=positive, help="Stop after this."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="For all that is left to chance.")]

PORT_SETTINGS = ("baud", "rs485", "keep_rts", "detection_timeout")
"""Those of a command that only listens."""


class Shape(Enum):
    """How a flag's value is written. The model, not Typer, reads and checks the text."""

    ONE = "--name VALUE"
    SWITCH = "--name or --no-name"
    LIST = "--name VALUE, repeated"
    PAIRS = "--name KEY=VALUE, repeated"


class Flag(NamedTuple):
    metavar: str
    help: str
    shape: Shape = Shape.ONE
    name: str | None = None
    """If it is not that of the setting."""


# By the name of the setting. Their help is here because the model takes too long to import.
FLAGS = {
    "mac": Flag("N", "Our MS/TP address: 0 to 127, or auto."),
    "baud": Flag("RATE", "9600, 19200, 38400, 57600, 76800, 115200 or auto."),
    "max_master": Flag("N", "The highest address that we poll."),
    "max_info_frames": Flag("N", "Data frames that we may send with one token."),
    "usage_timeout": Flag("SECONDS", "How long we wait for a token to be used."),
    "rs485": Flag("rts-high|rts-low", "Have the kernel switch the transmitter."),
    "keep_rts": Flag("", "Leave RTS high, for a converter that it powers.", Shape.SWITCH),
    "isolation": Flag("process|inline", "Where the MAC runs."),
    "reconnect": Flag("", "Reopen a port that is lost.", Shape.SWITCH),
    "detection_timeout": Flag("SECONDS", "How long `auto` may take."),
    "mtu": Flag("OCTETS", "The largest packet sent whole: 1280 to 1500."),
    "capture": Flag("FILE", "Write all traffic to this pcapng file."),
    "capture_size": Flag("SIZE", "Begin a new capture file at this size, such as 100MB."),
    "capture_files": Flag("N", "How many capture files are kept."),
    "control": Flag("PATH", "Where the node's control socket is, or off."),
    "draft": Flag("", "Frame type 10 is IPv6, as in the draft of 2012.", Shape.SWITCH),
    "contexts": Flag("ID=PREFIX", "A compression context. Repeatable.", Shape.PAIRS, "context"),
    "ghc": Flag("", "Send generic header compression where it is understood.", Shape.SWITCH),
    "addresses": Flag("ADDRESS", "A static IPv6 address. Repeatable.", Shape.LIST, "address"),
    "iid": Flag("stable|mac", "What our global addresses end in."),
    "temporary_addresses": Flag("", "Also use addresses that change daily.", Shape.SWITCH),
    "router_discovery": Flag("", "Look for routers.", Shape.SWITCH),
    "secret_file": Flag("FILE", "Where the key behind stable addresses is kept."),
    "pan_id": Flag("ID", "zep:// only: the PAN identifier."),
    "short_address": Flag("ADDRESS", "zep:// only: our 16-bit address."),
    "eui64": Flag("ADDRESS", "zep:// only: our extended address."),
    "next_hops": Flag("FINAL=NEXT", "zep:// only: a mesh route.", Shape.PAIRS, "next-hop"),
    "mesh_hops": Flag("N", "zep:// only: the hops that a frame may take."),
    "compression": Flag("iphc|hc1|none", "zep:// only: the compression that we send."),
}

_CONFIG = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="Read settings from this TOML file.")
]
_Command: TypeAlias = Callable[..., None]


def with_settings(names: Iterable[str] = FLAGS) -> Callable[[_Command], _Command]:
    """Give a command `--config` and the flags of these settings, by default those of a node.

    The command has a parameter `settings: Keywords`, which gets what all sources say.
    """
    options = {name: _annotation(name, FLAGS[name]) for name in names} | {"config": _CONFIG}

    def decorate(command: _Command) -> _Command:
        @wraps(command)
        def wrapper(**arguments: Any) -> None:
            from aiolobac_apps.shell.settings import gather

            flags = {name: arguments.pop(name) for name in options}
            config = flags.pop("config")
            command(**arguments, settings=gather(flags, config))

        parameters = dict(inspect.signature(command).parameters)
        del parameters["settings"]
        for name, annotation in options.items():
            parameters[name] = inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
            )
        wrapper.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
        wrapper.__annotations__ = {name: each.annotation for name, each in parameters.items()}
        return wrapper

    return decorate


def _annotation(setting: str, flag: Flag) -> Any:
    name = flag.name or setting.replace("_", "-")
    if flag.shape is Shape.SWITCH:
        return Annotated[bool | None, typer.Option(f"--{name}/--no-{name}", help=flag.help)]
    option = typer.Option(f"--{name}", metavar=flag.metavar, help=flag.help)
    if flag.shape is Shape.ONE:
        return Annotated[str | None, option]
    return Annotated[list[str] | None, option]
