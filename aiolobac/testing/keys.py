"""Keys for a test's programs."""

import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path


def make_keys(
    directory: str | os.PathLike[str], *names: str, read_only: Collection[str] = ()
) -> dict[str, Path]:
    """Make a key folder for each name, where each trusts all the others. Return them by name.

    The programs named in `read_only` may only GET and observe. This needs the `coap` extra.
    """
    from aiolobac.coap.keys import KeyFolder

    if unknown := set(read_only) - set(names):
        raise ValueError(f"read_only has {min(unknown)!r}, which is not among the names")
    folders = [KeyFolder.create(Path(directory, name), name) for name in names]
    keys = [replace(each.public_key, read_only=each.name in read_only) for each in folders]
    for folder in folders:
        folder.trust(*(key for key in keys if key.name != folder.name))
    return {folder.name: folder.path for folder in folders}
