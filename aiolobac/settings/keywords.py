"""Every setting's static type, help, flag and link. `model.py` has its default and checks.

`--help` reads this file, so it must not import pydantic.
"""

import os
from collections.abc import Mapping, Sequence
from enum import Enum
from ipaddress import IPv6Address, IPv6Network
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, TypedDict

from aiolobac.base.ports import LinkKind, Rs485Mode

if TYPE_CHECKING:
    from aiolobac.settings.values import RouterSettings


class Form(Enum):
    """How a flag is written. Its value stays text until the model reads it."""

    VALUE = "--name VALUE"
    SWITCH = "--name or --no-name"
    REPEATED = "--name VALUE --name VALUE"


class Flag(NamedTuple):
    metavar: str = ""
    form: Form = Form.VALUE
    name: str | None = None
    """The flag's name, if it differs from the setting's."""


class SettingInfo(NamedTuple):
    help: str
    flag: Flag | None = None
    link: LinkKind | None = None
    """The only kind of link that has this setting. None if every kind has it."""
    rare: bool = False
    """True if `--help` lists it separately, because few people need it."""
    service_only: bool = False
    """True for settings such as `router`, which short-lived commands do not take from a file."""


SWITCH = Flag(form=Form.SWITCH)
MSTP: LinkKind = "mstp"
WPAN: LinkKind = "ieee802154"


class Keywords(TypedDict, total=False):
    mac: Annotated[
        int | Literal["auto"], SettingInfo("Our MS/TP address: 0 to 127, or auto.", Flag("N"), MSTP)
    ]
    baud: Annotated[
        int | Literal["auto"],
        SettingInfo("9600, 19200, 38400, 57600, 76800, 115200 or auto.", Flag("RATE"), MSTP),
    ]
    max_master: Annotated[int, SettingInfo("The highest address that we poll.", Flag("N"), MSTP)]
    max_info_frames: Annotated[
        int, SettingInfo("Data frames that we may send with one token.", Flag("N"), MSTP, rare=True)
    ]
    usage_timeout: Annotated[
        float,
        SettingInfo("How long we wait for a token to be used.", Flag("SECONDS"), MSTP, rare=True),
    ]
    mtu: Annotated[
        int,
        SettingInfo(
            "The largest packet sent whole: 1280 to 1500.", Flag("OCTETS"), MSTP, rare=True
        ),
    ]
    rs485: Annotated[
        Rs485Mode | None,
        SettingInfo("Have the kernel switch the transmitter.", Flag("rts-high|rts-low"), MSTP),
    ]
    keep_rts: Annotated[
        bool,
        SettingInfo("Leave RTS high, to power a converter.", SWITCH, MSTP, rare=True),
    ]
    isolation: Annotated[
        Literal["process", "inline"] | None,
        SettingInfo(
            "Whether the MAC has a process of its own.", Flag("process|inline"), MSTP, rare=True
        ),
    ]
    reconnect: Annotated[bool, SettingInfo("Reopen a port that is lost.", SWITCH, MSTP, rare=True)]
    detection_timeout: Annotated[
        float, SettingInfo("How long `auto` may take.", Flag("SECONDS"), MSTP, rare=True)
    ]
    draft: Annotated[
        bool,
        SettingInfo("Frame type 10 is IPv6, as in the draft of 2012.", SWITCH, MSTP, rare=True),
    ]
    capture: Annotated[
        str | os.PathLike[str] | None,
        SettingInfo(
            "Write all traffic to this pcapng file.", Flag("FILE"), MSTP, service_only=True
        ),
    ]
    capture_size: Annotated[
        int | str,
        SettingInfo("The size of one capture file, such as 100MB.", Flag("SIZE"), MSTP, rare=True),
    ]
    capture_files: Annotated[
        int, SettingInfo("How many capture files are kept.", Flag("N"), MSTP, rare=True)
    ]

    pan_id: Annotated[int, SettingInfo("The PAN identifier.", Flag("ID"), WPAN)]
    short_address: Annotated[int | None, SettingInfo("Our 16-bit address.", Flag("ADDRESS"), WPAN)]
    eui64: Annotated[
        str | bytes | None, SettingInfo("Our extended address.", Flag("ADDRESS"), WPAN)
    ]
    next_hops: Annotated[
        Mapping[Any, int | str | bytes] | None,
        SettingInfo("A mesh route.", Flag("FINAL=NEXT", Form.REPEATED, "next-hop"), WPAN),
    ]
    mesh_hops: Annotated[int, SettingInfo("The hops that a frame may take.", Flag("N"), WPAN)]
    frame_retries: Annotated[
        int, SettingInfo("Ask for acknowledgements, and resend up to N times.", Flag("N"), WPAN)
    ]
    compression: Annotated[
        Literal["iphc", "hc1", "none"],
        SettingInfo("The header compression that we send.", Flag("iphc|hc1|none"), WPAN),
    ]

    send_queue: Annotated[
        int, SettingInfo("Packets that a sender may have queued before it waits.")
    ]
    receive_queue: Annotated[int, SettingInfo("Unread datagrams that each socket holds.")]
    short_visit: Annotated[bool, SettingInfo("Choose an address that stalls the ring little.")]
    linger: Annotated[float, SettingInfo("Seconds that closing waits for queued packets.")]
    contexts: Annotated[
        Mapping[int, str | IPv6Network],
        SettingInfo("A compression context.", Flag("ID=PREFIX", Form.REPEATED, "context")),
    ]
    ghc: Annotated[
        bool,
        SettingInfo("Send generic header compression where it is understood.", SWITCH, rare=True),
    ]
    control: Annotated[
        bool | str | os.PathLike[str],
        SettingInfo("Where the node's control socket is, or off.", Flag("PATH")),
    ]
    share: Annotated[
        bool | str,
        SettingInfo(
            "Let this group attach too. With off, no program may attach.",
            Flag("GROUP|off"),
            rare=True,
            service_only=True,
        ),
    ]

    router: Annotated[
        "str | IPv6Network | Mapping[str, Any] | RouterSettings | None",
        SettingInfo("Be the link's router, for this /64.", service_only=True),
    ]
    router_discovery: Annotated[bool, SettingInfo("Look for routers.", SWITCH, rare=True)]
    autoconf: Annotated[bool, SettingInfo("Form addresses from advertised prefixes.")]
    iid: Annotated[
        Literal["stable", "mac"],
        SettingInfo(
            "End global addresses in a value that cannot be guessed, or in the MAC address.",
            Flag("stable|mac"),
            rare=True,
        ),
    ]
    temporary_addresses: Annotated[
        bool, SettingInfo("Also use addresses that change daily.", SWITCH, rare=True)
    ]
    addresses: Annotated[
        Sequence[str | IPv6Address],
        SettingInfo("A static IPv6 address.", Flag("ADDRESS", Form.REPEATED, "address")),
    ]
    secret: Annotated[
        str | bytes | None, SettingInfo("The key behind stable addresses, in place of a file.")
    ]
    secret_file: Annotated[
        str | os.PathLike[str] | None,
        SettingInfo("Where the key behind stable addresses is kept.", Flag("FILE"), rare=True),
    ]


SETTING_INFO: Mapping[str, SettingInfo] = {
    name: annotation.__metadata__[0] for name, annotation in Keywords.__annotations__.items()
}
