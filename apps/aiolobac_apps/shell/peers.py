"""What commands need before they can talk to another node."""

import re
from ipaddress import IPv6Address

from aiolobac import Node, SettingsError
from aiolobac.ipv6.addressing import LINK_SCOPE, scope
from aiolobac.mstp.frames import BROADCAST
from aiolobac.settings.spelling import unbracketed
from aiolobac_apps.shell.exits import CommandError
from aiolobac_apps.shell.joining import join
from aiolobac_apps.shell.runner import at_most

ADDRESS_TIMEOUT = 20

_ALL_NODES = IPv6Address("ff02::1")
_SHORT_LINK_LOCAL = IPv6Address("fe80::ff:fe00:0")


def parse_host(text: str) -> IPv6Address:
    """An IPv6 address, or the link-local one of a MAC number or a `0x` short address."""
    text = unbracketed(text)
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,4}", text):
        return _SHORT_LINK_LOCAL + int(text, 16)
    if re.fullmatch(r"[0-9]{1,3}", text) and int(text) <= BROADCAST:
        return _ALL_NODES if int(text) == BROADCAST else _SHORT_LINK_LOCAL + int(text)
    try:
        address = IPv6Address(text.partition("%")[0])
    except ValueError:
        raise SettingsError(f"{text!r} is neither an IPv6 address nor a MAC, 0 to 255") from None
    if address.is_unspecified:
        raise SettingsError("nothing can be sent to ::")
    return address


async def get_ready(node: Node, destination: IPv6Address) -> None:
    """Wait for the token and, for a destination beyond link-local, an address to send from.

    Call it with no `await` after `open_lobac`, or it may miss the first event.
    """
    await join(node)
    if scope(destination.packed) <= LINK_SCOPE:
        return
    async with at_most(ADDRESS_TIMEOUT):
        await node.wait_address()
        return
    raise CommandError(
        f"{destination} is beyond link-local, and no router gave us an address in "
        f"{ADDRESS_TIMEOUT} s; --address sets one"
    )
