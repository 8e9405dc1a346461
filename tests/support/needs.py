"""What a test needs from outside the project. Each skips with its reason when it is missing."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest

PROJECT = Path(__file__).resolve().parents[2]
TOOLS = PROJECT / "tools"
VECTORS = PROJECT / "tests" / "vectors"
INPUTS = PROJECT / "tests" / "inputs"
SHARED = PROJECT.parent / "shared"

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX's files and users")


def shared(relative):
    """A path in the reference material beside the project, which is other people's."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs the reference file ../shared/{relative}")
    return path


def vectors(name):
    """The cases of a vector file, for `pytest.mark.parametrize`."""
    path = VECTORS / name
    if not path.exists():
        path = SHARED / "vectors" / name  # other people's
    if not path.exists():
        reason = f"needs the reference file ../shared/vectors/{name}"
        return [pytest.param(None, marks=pytest.mark.skip(reason=reason))]
    return [pytest.param(case, id=case["name"]) for case in json.loads(path.read_text())]


def program(name):
    """The path of an outside program."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    if path is None:
        pytest.skip(f"needs the program {name}")
    return path


def root():
    if not hasattr(os, "geteuid") or os.geteuid() != 0:
        pytest.skip("needs root, to make a network namespace")
