"""Finds the connector for the first argument of `open_lobac`."""

import os
from importlib.metadata import EntryPoint, entry_points
from typing import Any, TypeAlias

from aiolobac.base.errors import SettingsError
from aiolobac.link.transport import Connector

ENTRY_POINT_GROUP = "aiolobac.transports"

Port: TypeAlias = str | os.PathLike[str] | Connector[Any]


def resolve_port(port: Port) -> tuple[Connector[Any], str]:
    """The connector for a device path, URL or medium, and the port's name."""
    if isinstance(port, Connector):
        return port, type(port).__name__
    if any(base.__module__ == "serial.serialutil" for base in type(port).__mro__):
        name = getattr(port, "port", None) or "/dev/ttyUSB0"
        raise SettingsError(
            f"aiolobac opens the port itself, so it cannot use a Serial object; close that, and "
            f"pass the port's name, {name!r}, with baud={getattr(port, 'baudrate', None)}"
        )
    if not isinstance(port, str | os.PathLike) or not os.fspath(port):
        raise SettingsError(f"the port must be a device path, a URL or a LoopbackBus, not {port!r}")
    url = os.fspath(port)
    scheme = url.partition("://")[0].lower() if "://" in url else "serial"
    plugins = entry_points(group=ENTRY_POINT_GROUP)
    if scheme == "rfc2217" and scheme not in plugins.names:
        raise SettingsError(
            "rfc2217:// is not supported; set the device server to raw mode and to the trunk's "
            "baud rate, and use tcp://HOST:PORT"
        )
    if scheme not in plugins.names:
        installed = ", ".join(sorted(plugins.names)) or "none"
        raise SettingsError(f"no transport for the scheme {scheme!r}; installed: {installed}")
    plugin = plugins[scheme]
    try:
        connector = plugin.load()
    except Exception as error:
        raise _broken(plugin, "imported", error) from error
    if not (isinstance(connector, type) and issubclass(connector, Connector)):
        raise SettingsError(f"the {scheme!r} plug-in is not a subclass of Connector")
    try:
        return connector(), url
    except Exception as error:
        raise _broken(plugin, "started", error) from error


def _broken(plugin: EntryPoint, step: str, error: Exception) -> SettingsError:
    package = plugin.dist.name if plugin.dist else "its package"
    cause = " ".join(f"{type(error).__name__}: {error}".split())
    return SettingsError(
        f"the {plugin.name!r} plug-in ({plugin.value}) cannot be {step}: {cause}; "
        f"mend or remove {package}"
    )
