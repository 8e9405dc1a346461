"""What we use of bacpypes3 beyond its public interface is listed, and is still there."""

import ast
import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

import bacpypes3
import pytest

from aiolobac.bacnet import internals
from tests.bacnet.support import QUIET


@pytest.mark.parametrize("owner", internals.NAMES)
def test_bacpypes3_still_has_each_name(owner):
    found = resolve_name(owner)
    sources = [each for each in getattr(found, "__mro__", [found]) if "bacpypes3" in repr(each)]
    modules = "".join(map(inspect.getsource, {*map(inspect.getmodule, sources)}))
    missing = [
        name
        for name in internals.NAMES[owner].split()
        if not hasattr(found, name)
        and not re.search(rf"self\.{name}\b[^=\n]*= |    {name}: ", modules)
    ]
    assert not missing, f"{owner} no longer has {missing}"


def test_no_other_module_reaches_for_a_private_name():
    reaches = [
        f"{path.name}: {ast.unparse(node)}"
        for path in Path(internals.__file__).parent.rglob("*.py")
        if path.name != "internals.py"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and re.match(r"_(?!_|replace$|asdict$|fields$)", node.attr)
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert reaches == []


async def test_an_untested_version_gives_one_warning(ring, attach, monkeypatch):
    monkeypatch.setattr(bacpypes3, "__version__", "0.1.0")
    internals.prepare.cache_clear()
    with pytest.warns(RuntimeWarning, match=r"tested with bacpypes3 0\.0\.110") as caught:
        list(map(attach, await ring(2, **QUIET)))
    assert len(caught) == 1
