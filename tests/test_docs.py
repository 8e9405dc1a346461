"""The manual's examples run, and its links lead somewhere."""

import ast
import importlib
import re
import subprocess
import sys

import pytest

from tests.promises.surface import MODULES
from tests.support.needs import PROJECT

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- fragment -->\n)?```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def examples():
    for page in PAGES:
        for number, (fragment, code) in enumerate(BLOCK.findall(page.read_text()), 1):
            yield pytest.param(code, bool(fragment), id=f"{page.name}-{number}")


@pytest.mark.parametrize(("code", "is_fragment"), list(examples()))
def test_example(code, is_fragment, tmp_path):
    if is_fragment:  # it needs a real port, or the lines around it
        compile(code, "example", "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        return
    script = tmp_path / "test_example.py"
    script.write_text(code)
    is_test = re.search(r"^(async )?def test_", code, re.MULTILINE)
    runner = ["-m", "pytest", "-q", "-p", "no:cacheprovider"] if is_test else []
    result = subprocess.run(
        [sys.executable, *runner, script], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
            assert anchor in slugs


def test_the_readme_leads_to_every_page():
    readme, *pages = PAGES
    assert [page.name for page in pages if f"(docs/{page.name})" not in readme.read_text()] == []


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_is_in_the_manual(module):
    words = {word for page in PAGES for word in re.findall(r"\w+", page.read_text())}
    assert set(importlib.import_module(module).__all__) - words == set()


def test_the_conformance_page_names_real_tests():
    page = (PROJECT / "docs/conformance.md").read_text().partition("## The other")[0]
    named = re.findall(r"`(\w+)`[, ]", page.partition("|")[2])
    sources = "".join(path.read_text() for path in (PROJECT / "tests").rglob("test_*.py"))
    assert len(named) > 10
    assert [name for name in named if f"def test_{name}(" not in sources] == []
