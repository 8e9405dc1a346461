"""Unique local prefixes (RFC 4193) that follow from the stored key and a trunk's name."""

import hmac
import os
from ipaddress import IPv6Network

from aiolobac.base.errors import SettingsError
from aiolobac.border.settings import check_name
from aiolobac.settings.model import Settings
from aiolobac.settings.secret import SecretFile

_TRUNK_SUBNET, _LAN_SUBNET = 1, 2


def derive_prefix(
    name: str,
    *,
    secret: str | bytes | None = None,
    secret_file: str | os.PathLike[str] | None = None,
) -> IPv6Network:
    """A /64 for the trunk of this name, to pass as `router=`. It is the same at every start.

    `secret` and `secret_file` are those of `open_lobac`. A key that is missing is made and stored.
    """
    try:
        name = check_name(name)
    except ValueError as error:
        raise SettingsError(f"name={name!r}: {error}") from None
    given = {"secret": secret, "secret_file": secret_file}
    settings = Settings.parse({key: value for key, value in given.items() if value is not None})
    if settings.secret is not None:
        return _subnet(settings.secret.get_secret_value(), name, _TRUNK_SUBNET)
    return _subnet(SecretFile(settings.secret_file).key(), name, _TRUNK_SUBNET)


def spare_prefix(key: bytes, name: str) -> IPv6Network:
    """The /64 that we offer to a LAN which has none."""
    return _subnet(key, name, _LAN_SUBNET)


def _subnet(key: bytes, name: str, number: int) -> IPv6Network:
    # Changing this message would renumber every installed trunk.
    global_id = hmac.digest(key, b"ULA site prefix of " + name.encode(), "sha256")[:5]
    return IPv6Network((b"\xfd" + global_id + number.to_bytes(2) + bytes(8), 64))
