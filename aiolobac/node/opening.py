"""`open_lobac`, which runs a node's whole life."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from random import Random, SystemRandom
from typing import Unpack

from aiolobac.ipv6.parameters import Parameters, RouterParameters
from aiolobac.ipv6.stack import Stack
from aiolobac.link.interface import Link
from aiolobac.link.registry import Port, resolve_port
from aiolobac.link.simulation import find_simulation
from aiolobac.link.transport import Connector
from aiolobac.lowpan.context import ContextTable
from aiolobac.node.control.server import ControlServer
from aiolobac.node.driver import Driver
from aiolobac.node.node import Node
from aiolobac.settings.keywords import Keywords
from aiolobac.settings.model import RouterSettings, Settings
from aiolobac.settings.secret import KEY_SIZE, SecretFile


def open_lobac(port: Port, **settings: Unpack[Keywords]) -> AbstractAsyncContextManager[Node]:
    """Join the link at `port`, for the length of an `async with` block.

    `port` is a device path, a URL whose scheme names a transport, or a medium such as
    `aiolobac.testing.LoopbackBus`. The keywords are the fields of `Settings`.

    Leaving the block waits up to `linger` seconds for queued packets, unless it is cancelled.
    """
    checked = Settings.parse(settings)
    connector, url = resolve_port(port)
    checked.check_link(connector.link)
    # A connector that is given as an object has no name that a command could resolve.
    return _run_node(connector, url, checked, f"{url}://" if port is connector else url)


@asynccontextmanager
async def _run_node(
    connector: Connector, url: str, settings: Settings, name: str
) -> AsyncIterator[Node]:
    simulation = find_simulation(connector)
    simulated = simulation is not None
    rng = simulation.new_random() if simulation else SystemRandom()
    parameters = _parameters(settings, rng, simulated)
    contexts = ContextTable(settings.contexts)
    if simulation:
        simulation.share_contexts(contexts)
    link = create_link(connector, url, settings, contexts, rng)
    link.health.name = url
    driver = Driver(link)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(link.aclose)
        await link.open(driver)
        # No `await` from here to the caller, so that `Node.events` can see the very first event.
        driver.start(Stack(link, contexts, parameters, rng, driver.loop.time()))
        try:
            node = Node(driver, settings, contexts)
            place = settings.control if isinstance(settings.control, Path) else None
            if place or (settings.control and not simulated):
                control = ControlServer(node, name)
                stack.push_async_callback(control.aclose)
                driver.link_watchers[control.reporter] = None
                control.start(place)
            yield node
        except Exception:
            await _linger(driver, settings.linger)
            raise
        else:
            await _linger(driver, settings.linger)
        finally:
            driver.close()
    await asyncio.sleep(0)  # so that each protocol's `connection_lost` has run by now


def create_link(
    connector: Connector, url: str, settings: Settings, contexts: ContextTable, rng: Random
) -> Link:
    """The link for a resolved port, not yet open."""
    # Imported here so that a program pays only for the link that it uses.
    if connector.link == "ieee802154":
        from aiolobac.link.ieee802154 import Ieee802154Link

        return Ieee802154Link(connector, url, settings, contexts, rng)
    from aiolobac.link.mstp.link import MstpLink

    return MstpLink(connector, url, settings, contexts, rng)


async def _linger(driver: Driver, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await driver.leave()


def _parameters(settings: Settings, rng: Random, simulated: bool) -> Parameters:
    return Parameters(
        secret=_secret(settings, rng, simulated),
        router_discovery=settings.router_discovery,
        autoconf=settings.autoconf,
        mac_derived=settings.iid == "mac",
        temporary=settings.temporary_addresses,
        static_addresses=tuple(address.packed for address in settings.addresses),
        ghc=settings.ghc,
        router=_router_parameters(settings.router, rng, simulated) if settings.router else None,
    )


def _router_parameters(settings: RouterSettings, rng: Random, simulated: bool) -> RouterParameters:
    return RouterParameters(
        prefix=settings.prefix,
        # RFC 6775 wants the version to rise across restarts. The time does, with nothing stored.
        version=rng.getrandbits(31) if simulated else int(time.time()) % (1 << 32),
        max_registrations=settings.max_registrations,
        redirects=settings.redirects,
    )


def _secret(settings: Settings, rng: Random, simulated: bool) -> Callable[[], bytes]:
    if settings.secret is not None:
        return settings.secret.get_secret_value
    if not simulated:
        return SecretFile(settings.secret_file).key
    # A simulation stores nothing, and reads only a file that it is told to.
    stored = SecretFile(settings.secret_file).stored if settings.secret_file else None
    key = stored or rng.randbytes(KEY_SIZE)
    return lambda: key
