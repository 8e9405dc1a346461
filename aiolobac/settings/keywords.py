"""The fields of `Settings` as keywords, for type checkers and editors. A test keeps them equal."""

import os
from collections.abc import Mapping, Sequence
from ipaddress import IPv6Address, IPv6Network
from typing import Any, Literal, TypedDict

from aiolobac.base.ports import Rs485Mode
from aiolobac.settings.model import RouterSettings


class Keywords(TypedDict, total=False):
    mac: int | Literal["auto"]
    baud: int | Literal["auto"]
    max_master: int
    max_info_frames: int
    usage_timeout: float
    mtu: int
    rs485: Rs485Mode | None
    keep_rts: bool
    isolation: Literal["process", "inline"] | None
    reconnect: bool
    detection_timeout: float
    draft: bool
    capture: str | os.PathLike[str] | None
    capture_size: int | str
    capture_files: int

    pan_id: int
    short_address: int | None
    eui64: str | bytes | None
    next_hops: Mapping[Any, int | str | bytes] | None
    mesh_hops: int
    frame_retries: int
    compression: Literal["iphc", "hc1", "none"]

    send_queue: int
    receive_queue: int
    linger: float
    contexts: Mapping[int, str | IPv6Network]
    ghc: bool
    control: bool | str | os.PathLike[str]

    router: str | IPv6Network | Mapping[str, Any] | RouterSettings | None
    router_discovery: bool
    autoconf: bool
    iid: Literal["stable", "mac"]
    temporary_addresses: bool
    addresses: Sequence[str | IPv6Address]
    secret: str | bytes | None
    secret_file: str | os.PathLike[str] | None
