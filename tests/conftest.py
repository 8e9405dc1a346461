import asyncio
import os
import tempfile

import pytest
from hypothesis import settings

from tests.support.fixtures import frames, pty, ring, stack

__all__ = ["frames", "pty", "ring", "stack"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=200
)
settings.load_profile("seeded")

# Or pytest-asyncio 1.0 makes a default loop and never closes it, which fails some later test.
asyncio.set_event_loop(None)


@pytest.fixture(autouse=True)
def private_state(tmp_path_factory, monkeypatch):
    """Keep tests and their child processes away from the user's own state and settings."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))
    for name in [name for name in os.environ if name.startswith("AIOLOBAC_")]:
        monkeypatch.delenv(name)
    for name in "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID":
        monkeypatch.delenv(name, raising=False)
    with tempfile.TemporaryDirectory(prefix="run") as runtime:  # a socket's path must be short
        monkeypatch.setenv("XDG_RUNTIME_DIR", runtime)
        yield


def pytest_collection_modifyitems(items):
    # A shared machine can freeze the referee or a station for longer than MS/TP's timeouts,
    # which loses frames. The summary lists each rerun. Virtual-time tests get no second chance.
    for item in items:
        if item.get_closest_marker("realtime"):
            item.add_marker(pytest.mark.flaky(reruns=2))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_skip_in_ci((yield))


def fail_skip_in_ci(report):
    if report.skipped and os.environ.get("CI") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"CI must not skip: {report.longrepr}"
    return report
