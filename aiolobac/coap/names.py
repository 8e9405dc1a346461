"""Device names, and how a server publishes its own: as `ep` in its list of links (RFC 9176)."""

import re
from typing import Any

from aiocoap import Message, resource
from aiocoap.util import linkformat

from aiolobac.base.errors import SettingsError

CORE_PATH = ".well-known", "core"
EDHOC_PATH = ".well-known", "edhoc"
HOST_SUFFIX = ".alt"
"""A request without keys names its device in Uri-Host, so that another device can refuse it.
This suffix tells such a name from one in the DNS (RFC 9476)."""
WRONG_DEVICE = b"this device has another name"


def is_name(text: str) -> bool:
    # A DNS label, so that it fits in a URI. A number would be taken for a station's address.
    return bool(re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", text)) and not text.isdigit()


def check_name(name: str) -> str:
    if not is_name(name):
        raise SettingsError(
            f"{name!r} cannot be a name: use up to 63 lower-case letters, digits and hyphens, "
            f"such as room-4, and not only digits"
        )
    return name


def listing_resource(site: Any, name: str | None) -> Any:
    """The resource for `/.well-known/core`, which adds `name` to every link of the site."""

    def links() -> linkformat.LinkFormat:
        listed = getattr(site, "get_resources_as_linkheader", None)
        found = [link for link in (listed().links if listed else ()) if link.href[:1] == "/"]
        if name is not None:
            found = [
                linkformat.Link(link.href, [*link.attr_pairs, ["ep", name]])
                for link in found or [linkformat.Link("/" + "/".join(CORE_PATH))]
            ]
        return linkformat.LinkFormat(found)

    return resource.WKCResource(links, impl_info=None)


def links_in(response: Message) -> list[linkformat.Link]:
    """The links of a response from `/.well-known/core`. There are none if it is malformed."""
    try:
        if response.code.is_successful():
            return list(linkformat.parse(response.payload.decode()).links)
    except (ValueError, linkformat.link_header.ParseException):
        pass
    return []


def name_in(response: Message) -> str | None:
    """The name that a server claims in such a response."""
    # The first block of a long list ends in the middle of a link, so it cannot be parsed.
    found = re.search(rb';\s*ep="?([a-z0-9-]+)("|;|,|$)', response.payload)
    return found[1].decode() if found and is_name(found[1].decode()) else None
