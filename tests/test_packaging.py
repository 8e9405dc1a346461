"""What a user installs, tried outside the checkout."""

import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support import needs
from tests.support.needs import PROJECT

pytestmark = pytest.mark.timeout(300)


def run(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def install_and_run_demo(requirement, directory):
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=directory)
    scripts = directory / "env" / "bin"
    pip = [sys.executable, "-m", "pip", "--python", scripts / "python"]
    run(*pip, "install", "--quiet", "--no-compile", requirement, cwd=directory)
    return run(scripts / "aiolobac", "demo", cwd=directory)


def test_a_wheel_holds_three_typed_packages_and_runs_the_demo(tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, PROJECT, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    packages = {name.split("/")[0] for name in names if ".dist-info/" not in name}
    assert packages == {"aiolobac", "aiolobac_apps", "aiolobac_transports"}
    assert {f"{package}/py.typed" for package in packages} <= set(names)
    assert "fe80::ff:fe00:" in install_and_run_demo(wheel, tmp_path)


def test_a_git_url_installs_and_runs_the_demo(tmp_path):
    git = [needs.program("git"), "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    repository = tmp_path / "repository"  # of the work tree, which may be ahead of any commit
    shutil.copytree(
        PROJECT, repository, ignore=shutil.ignore_patterns(".*", "__pycache__", "fuzz-*")
    )
    for arguments in (["init"], ["add", "."], ["commit", "-m", "snapshot"]):
        run(*git, *arguments, cwd=repository)
    assert "fe80::ff:fe00:" in install_and_run_demo(f"git+{repository.as_uri()}", tmp_path)


def test_the_referee_shares_no_code_with_the_product():
    for tool in needs.TOOLS.glob("*.py"):
        assert "aiolobac" not in tool.read_text()
