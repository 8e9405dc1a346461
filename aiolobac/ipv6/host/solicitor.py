"""When to ask for routers (RFC 6775 sections 5.3 and 5.4.3)."""

from aiolobac.base.answer_timer import AnswerTimer
from aiolobac.base.backlog import QueuedMessage
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.ipv6.addressing import ALL_ROUTERS
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.host.routes import DefaultRouter
from aiolobac.ipv6.interface import OUR_CAPABILITIES, Interface
from aiolobac.ipv6.retry import Retry
from aiolobac.ipv6.wire.nd import RouterAdvertisement, RouterSolicitation
from aiolobac.ipv6.wire.options import ContextInformation, PrefixInformation

MAX_RTR_SOLICITATIONS = 3
MAX_RTR_SOLICITATION_DELAY = 0.25
"""RFC 4861 waits up to a second to avoid collisions, which these links avoid by themselves."""

# In units of `Interface.retransmit_timeout`, which is a second unless the link is slow. So the more
# stations a ring has, the more rarely each one asks for a router that is not there.
SOLICITATION_INTERVALS = (10, 10, 20, 40, 60)
MAX_INTERVAL = 3600.0  # RFC 7559

REFRESH_AT = (0.6, 0.7)
"""The share of a lifetime after which we ask for its renewal."""


def _solicitation(interface: Interface) -> RouterSolicitation:
    return RouterSolicitation(options=(interface.link_address_option, OUR_CAPABILITIES))


class RouterSearch:
    """Multicasts solicitations, ever more slowly."""

    def __init__(self, interface: Interface) -> None:
        self._interface = interface
        self._timer = Timer(interface.clock, self._solicit)
        self._pause = AnswerTimer(interface.clock, self._pause_ended)
        self._latest: QueuedMessage | None = None
        """The latest solicitation, until the pause after it has ended."""
        self._is_searching, self._sent = False, 0
        # On a noisy ring all stations rejoin often, and a faulty router may come and go.
        self._fresh_starts = TokenBucket(burst=3, per_second=1 / 300)

    def start(self) -> None:
        self._is_searching = True
        if self._latest is not None and self._latest.outcome is None:
            return  # it is still waiting to leave
        if self._fresh_starts.take(self._interface.clock.now):
            self._pause.stop()
            self._latest, self._sent = None, 0
        if self._latest is None:
            self._timer.start(self._interface.rng.uniform(0, MAX_RTR_SOLICITATION_DELAY))

    def stop(self) -> None:
        self._is_searching = False
        self._timer.stop()
        if self._latest is not None and self._latest.outcome is None:
            self._latest.withdraw()

    def _solicit(self) -> None:
        interface = self._interface
        if not interface.link.joined:
            self._timer.start(interface.retransmit_timeout)
            return
        interval = SOLICITATION_INTERVALS[min(self._sent, len(SOLICITATION_INTERVALS) - 1)]
        units = interval * interface.rng.uniform(1, 1.1)
        self._sent, self._latest = self._sent + 1, QueuedMessage()
        self._pause.follow(self._latest)
        self._pause.start(lambda: min(units * interface.retransmit_timeout, MAX_INTERVAL))
        interface.send_nd(_solicitation(interface), ALL_ROUTERS, queued=self._latest)

    def _pause_ended(self) -> None:
        self._latest = None
        if self._is_searching:
            self._solicit()


class Refresh:
    """Asks one router to renew what it told us, before the first of that expires."""

    def __init__(self, interface: Interface, router: DefaultRouter, search: RouterSearch) -> None:
        self._interface, self._router = interface, router
        self._retry = Retry(interface, self._solicit, search.start)
        self._timer = Timer(interface.clock, lambda: self._retry.start(MAX_RTR_SOLICITATIONS))
        # Kept by kind, since a router may leave options out of some advertisements.
        self._due: dict[str, float] = {}

    def heard(self, message: RouterAdvertisement) -> None:
        interface, now = self._interface, self._interface.clock.now
        prefixes = message.find_all(PrefixInformation)
        lifetimes = {
            "router": [message.router_lifetime],
            "prefix": [
                p.preferred_lifetime if p.autonomous else p.valid_lifetime for p in prefixes
            ],
            "context": [context.lifetime for context in message.find_all(ContextInformation)],
        }
        self._due = {kind: due for kind, due in self._due.items() if due > now}
        share = interface.rng.uniform(*REFRESH_AT)
        for kind, values in lifetimes.items():
            if shortest := min(filter(None, values), default=0):
                self._due[kind] = now + max(share * shortest, interface.retransmit_timeout)
        self._retry.stop()
        self._timer.start_at(min(self._due.values()))

    def stop(self) -> None:
        self._timer.stop()
        self._retry.stop()

    def _solicit(self, queued: QueuedMessage) -> None:
        message, router = _solicitation(self._interface), self._router
        self._interface.send_nd(message, router.address, router.link_address, queued=queued)
