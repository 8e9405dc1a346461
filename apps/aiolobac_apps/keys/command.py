"""The grammar of `aiolobac keys`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.options import argument, option
from aiolobac_apps.shell.output import note, say

if TYPE_CHECKING:
    from aiolobac.coap.keys import KeyFolder

keys = typer.Typer(help="Make keys for CoAP, and say whom they trust.", rich_markup_mode=None)
Folder = Annotated[Path, argument("FOLDER", "One program's key folder.")]
Name = Annotated[str, argument("NAME", "The name of a trusted key.")]


def _key_folder() -> "type[KeyFolder]":
    try:
        from aiolobac.coap.keys import KeyFolder
    except ModuleNotFoundError:
        raise CommandError("keys need aiocoap: pip install 'aiolobac[coap]'") from None
    return KeyFolder


def _warn_of_bad_lines(folder: "KeyFolder") -> None:
    for problem in folder.problems:
        note(f"warning: {problem}", "yellow")


@keys.command()
def new(
    folder: Folder,
    name: Annotated[
        str | None, option("--name NAME", "The program's name. Default: the folder's.")
    ] = None,
) -> None:
    """Make a key folder with a new private key."""
    made = _key_folder().create(folder, folder.absolute().name if name is None else name)
    note(f"Made a key for {made.name} in {folder}.")


@keys.command()
def show(folder: Folder) -> None:
    """Print the public key with its name, in one line. It is not a secret."""
    say(str(_key_folder()(folder).public_key))


@keys.command()
def trust(
    folder: Folder,
    key: Annotated[list[str], argument("KEY", "The line that `keys show` has printed.")],
    read_only: Annotated[bool, option("--read-only", "Let this key only GET and observe.")] = False,
) -> None:
    """Trust another program's public key. Running programs notice within 10 s."""
    own = _key_folder()(folder)
    from aiolobac.coap.keys import PublicKey

    other = PublicKey.parse(" ".join(key))  # it is several words if the quotes were left out
    own.trust(other, read_only=read_only)
    _warn_of_bad_lines(own)
    note(f"{own.name} now trusts {other.name} to {_rights(own, other.name)}.")


@keys.command("list")
def list_keys(folder: Folder) -> None:
    """List the trusted keys."""
    from aiolobac_apps.shell.tables import say_table

    own = _key_folder()(folder)
    if own.trusted:
        rows = [(name, _rights(own, name), key.text) for name, key in sorted(own.trusted.items())]
        say_table(("Name", "May", "Key"), rows)
    elif not own.problems:
        note(f"{own.name} trusts nobody yet.")
    if own.problems:
        raise CommandError("; ".join(own.problems))


@keys.command()
def revoke(folder: Folder, name: Name) -> None:
    """Stop trusting a key. Running programs end its sessions within 10 s."""
    own = _key_folder()(folder)
    own.revoke(name)
    _warn_of_bad_lines(own)
    note(f"{own.name} no longer trusts {name}.")


@keys.command()
def export(
    folder: Folder,
    name: Name,
    file: Annotated[Path, argument("FILE", "A new file, ending in .diag.")],
) -> None:
    """Write credentials with which aiocoap-client can reach one device."""
    if file.suffix != ".diag":
        raise typer.BadParameter(
            "aiocoap-client needs a name that ends in .diag", param_hint="FILE"
        )
    _key_folder()(folder).export(file, name)
    note(f"{file} holds a private key, so keep it secret. Use it like this:")
    note(f"aiocoap-client --credentials {file} 'coap://[ADDRESS]/PATH'")


def _rights(own: "KeyFolder", name: str) -> str:
    return "read only" if own.trusted[name].read_only else "read and write"
