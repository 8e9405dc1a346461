"""Builds the link that a port carries."""

from random import Random

from aiolobac.link.interface import Link
from aiolobac.link.transport import Connector
from aiolobac.lowpan.context import ContextTable
from aiolobac.settings.model import Settings


def create_link(
    connector: Connector, url: str, settings: Settings, contexts: ContextTable, rng: Random
) -> Link:
    """The link for a resolved port, not yet open."""
    settings.check_link(connector.link)
    # Imported here so that a program pays only for the link that it uses.
    if connector.link == "ieee802154":
        from aiolobac.link.ieee802154 import Ieee802154Link

        return Ieee802154Link(connector, url, settings, contexts, rng)
    from aiolobac.link.mstp.link import MstpLink

    return MstpLink(connector, url, settings, contexts, rng)
