import inspect
import re
from importlib import import_module
from pathlib import Path

import aiocoap
import pytest

import aiolobac.coap
from aiolobac.coap import compat


@pytest.mark.parametrize("name", compat.PRIVATE_NAMES + compat.UNSTABLE_NAMES)
def test_aiocoap_still_has(name):
    if "oscore" in name or "edhoc" in name:
        pytest.importorskip("lakers")
    module, *attributes = re.split(r"\.(?=[A-Z]|[^.]*$)", name)
    owner = import_module(f"aiocoap.{module}")
    for attribute in attributes[:-1]:
        owner = getattr(owner, attribute)
    last = attributes[-1]
    assert hasattr(owner, last) or f"self.{last}" in inspect.getsource(owner.__init__)


def test_the_list_has_every_private_name_that_is_used():
    """A private name that is not `self`'s own is taken to be aiocoap's if aiocoap has it."""
    theirs = "".join(path.read_text() for path in Path(aiocoap.__file__).parent.glob("*.py"))
    ours = "".join(path.read_text() for path in Path(aiolobac.coap.__file__).parent.glob("*.py"))
    used = set(re.findall(r"(?<!self)\.(_[a-z]\w*)", ours))
    listed = {name.rpartition(".")[2] for name in compat.PRIVATE_NAMES}
    assert {name for name in used if re.search(rf"\.{name}\b", theirs)} <= listed


async def test_an_untested_version_gets_one_warning(nodes, context, caplog, monkeypatch):
    compat.warn_if_untested.cache_clear()
    await context(nodes[0])
    assert "has not been tested" not in caplog.text
    compat.warn_if_untested.cache_clear()
    monkeypatch.setattr(aiocoap.meta, "version", "0.5")
    await context(nodes[0])
    await context(nodes[1])
    assert caplog.text.count("aiocoap 0.5 has not been tested") == 1
