"""ICMPv6 errors: the exception that makes us send one, and the errno for one that we receive."""

import errno

from aiolobac.base.drops import Dropped
from aiolobac.ipv6.wire.icmp import ErrorMessage, IcmpType, Unreachable

_UNREACHABLE: dict[int, int] = {
    Unreachable.NO_ROUTE: errno.ENETUNREACH,
    Unreachable.PROHIBITED: errno.EACCES,
    Unreachable.PORT: errno.ECONNREFUSED,
    Unreachable.SOURCE_POLICY: errno.EACCES,
    Unreachable.REJECT_ROUTE: errno.EACCES,
}


class Rejected(Dropped):
    """Input is dropped, and its sender gets an ICMPv6 error."""

    def __init__(self, reason: str, icmp_type: IcmpType, code: int, parameter: int = 0) -> None:
        super().__init__(reason)
        self.error = ErrorMessage(icmp_type, code, parameter)


def errno_of(error: ErrorMessage) -> int:
    """The number that Linux gives a socket for this ICMPv6 error."""
    match error.type:
        case IcmpType.DESTINATION_UNREACHABLE:
            return _UNREACHABLE.get(error.code, errno.EHOSTUNREACH)
        case IcmpType.PACKET_TOO_BIG:
            return errno.EMSGSIZE
        case IcmpType.TIME_EXCEEDED:
            return errno.EHOSTUNREACH
        case _:
            return errno.EPROTO
