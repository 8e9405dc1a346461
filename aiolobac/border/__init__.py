"""The border router, which joins a trunk to this host and its LAN.

It uses a node through the public names and `aiolobac.node.access`. `lan/` holds all that happens
only when a LAN is named. The extra `router` is imported when a border router is opened.
"""

from aiolobac.border.opening import BorderRouter, open_border_router
from aiolobac.border.prefixes import derive_prefix

__all__ = ["BorderRouter", "derive_prefix", "open_border_router"]
