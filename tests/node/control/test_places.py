"""Where the socket is made and found, and who gets in."""

import asyncio
import os
import socket
import stat
import subprocess
import sys
from contextlib import AsyncExitStack

import pytest

from aiolobac import open_lobac
from aiolobac.node.control import places
from aiolobac.node.control.client import find_node, find_nodes, identify
from aiolobac.node.control.protocol import ControlError

INLINE = {"mac": 1, "isolation": "inline"}
OTHER_USER = 65534

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to be a second user")


@pytest.fixture(autouse=True)
def runtime(directory, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(directory))
    for name in "SERVICES", "SESSIONS", "TEMPORARY":
        monkeypatch.setattr(places, name, directory / name)
        (directory / name).mkdir()
    return directory / "aiolobac"


async def test_a_real_port_is_found_by_any_of_its_names(pty, runtime, monkeypatch):
    monkeypatch.chdir(pty.path.parent)
    async with open_lobac(pty.path.name, **INLINE):
        (path,) = runtime.iterdir()
        assert [stat.S_IMODE(each.stat().st_mode) for each in (runtime, path)] == [0o700, 0o600]
        for name in pty.path, pty.path.name, pty.path.resolve(), f"serial://{pty.path}":
            assert (await find_node(name)).socket == path
        assert await find_node(pty.path.with_name("ttyOTHER")) is None
        assert await find_node(pty.path, False) is None
        pty.unplug()
        assert (await find_node(pty.path)).socket == path
    assert list(runtime.iterdir()) == []


@pytest.mark.parametrize("scheme", ["tcp", "socket"])
async def test_a_device_server_is_found_by_both_of_its_schemes(scheme):
    """Otherwise a command would connect too, and the server might drop the node for it."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        place = f"127.0.0.1:{server.getsockname()[1]}"
        async with open_lobac(f"{scheme}://{place}", **INLINE):
            assert await find_node(f"tcp://{place}")
            assert await find_node(f"SOCKET://{place}/")


async def test_no_socket_when_it_is_off_or_the_port_is_simulated(pty, lobac_bus, runtime):
    async with open_lobac(pty.path, control=False, **INLINE), open_lobac(lobac_bus, mac=1):
        assert not runtime.exists()


@pytest.mark.parametrize("instance", ["", "-roof"])
async def test_a_service_is_found_under_a_name_of_its_own(pty, monkeypatch, instance):
    monkeypatch.delenv("XDG_RUNTIME_DIR")
    (folder := places.SERVICES.with_name(places.SERVICES.name + instance)).mkdir(exist_ok=True)
    async with open_lobac(pty.path, control=folder / "control.sock", **INLINE):
        assert (await find_node(pty.path)).mac == 1
        assert await find_node("/dev/ttyOTHER", folder / "control.sock") is None


async def test_a_node_started_before_the_login_is_found_after_it(pty, monkeypatch):
    monkeypatch.delenv("XDG_RUNTIME_DIR")
    async with open_lobac(pty.path, **INLINE):
        (session := places.SESSIONS / str(os.geteuid())).mkdir()
        monkeypatch.setenv("XDG_RUNTIME_DIR", str(session))
        assert (await find_node(pty.path)).socket.is_relative_to(places.TEMPORARY)


async def test_nodes_on_one_port_share_a_directory(lobac_node, directory):
    for mac in 1, 2:
        await lobac_node(mac, control=directory)
    assert sorted(node.mac for node in await find_nodes(directory)) == [1, 2]


async def test_a_stale_socket_is_replaced(lobac_node, path):
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind(str(path))
    assert await find_nodes(path) == []
    await lobac_node(1, control=path)
    assert (await identify(path)).mac == 1


async def test_a_failure_is_a_warning_and_destroys_nothing(lobac_bus, directory, path, caplog):
    (precious := directory / "precious").write_text("kept")
    (link := directory / "link").symlink_to(precious)
    bad = [path, precious, link, precious / "below", directory / "no/such", directory / ("x" * 120)]
    async with open_lobac(lobac_bus, mac=0, max_master=9, control=path) as first:
        async with AsyncExitStack() as stack:
            for mac, place in enumerate(bad, 1):
                opening = open_lobac(lobac_bus, mac=mac, max_master=9, control=place)
                node = await stack.enter_async_context(opening)
                assert await node.ping(first.link_local, timeout=30)
                assert str(place) in caplog.text
        assert (await identify(path)).mac == 0
        assert "control_bad_request" not in first.statistics().drops
    assert caplog.text.count("has no control socket") == len(bad)
    assert link.read_text() == "kept"


async def test_without_unix_sockets_both_ends_say_so(pty, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.delattr(socket, "AF_UNIX")
        async with open_lobac(pty.path, **INLINE):
            assert "this system has no Unix sockets" in caplog.text
            assert await find_node(pty.path) is None
            with pytest.raises(ControlError, match="no Unix sockets"):
                await find_nodes()


@needs_root
async def test_another_users_directory_is_not_used(pty, runtime, caplog):
    runtime.mkdir()
    os.chown(runtime, OTHER_USER, OTHER_USER)
    async with open_lobac(pty.path, **INLINE):
        assert list(runtime.iterdir()) == []
    assert "is not a directory of this user's" in caplog.text


@needs_root
async def test_root_finds_the_nodes_of_the_user_whose_environment_it_has(pty, directory, runtime):
    async with open_lobac(pty.path, **INLINE):
        for each in directory, runtime:
            os.chown(each, OTHER_USER, OTHER_USER)
        assert (await find_node(pty.path)).mac == 1


ASK_AS_ANOTHER = f"""
import asyncio, os, pathlib, sys
from aiolobac.node.control.client import ControlError, identify
os.setuid({OTHER_USER})
try:
    print(asyncio.run(identify(pathlib.Path(sys.argv[1]))))
except ControlError as error:
    print(error)
"""


@needs_root
@pytest.mark.parametrize(
    ("mode", "complaint", "drops"),
    [
        (None, "no permission to use", {}),
        (0o666, "refuses: only its own user and root", {"control_other_user": 1}),
    ],
)
async def test_another_user_is_refused(pty, directory, path, mode, complaint, drops):
    directory.chmod(0o755)
    async with open_lobac(pty.path, control=path, **INLINE) as node:
        if mode:
            path.chmod(mode)
        command = [sys.executable, "-c", ASK_AS_ANOTHER, path]
        assert complaint in await asyncio.to_thread(subprocess.check_output, command, text=True)
        assert node.statistics().drops == drops
