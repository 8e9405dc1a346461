"""What settings and transports both say of a port."""

from typing import Literal, TypeAlias

LinkKind: TypeAlias = Literal["mstp", "ieee802154"]
Rs485Mode: TypeAlias = Literal["rts-high", "rts-low"]
