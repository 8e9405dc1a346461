"""When to advertise, and to whom (RFC 4861 section 6.2, RFC 6775 section 6.3)."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

from aiolobac.base.backlog import QueuedMessage
from aiolobac.base.token_bucket import TokenBucket
from aiolobac.ipv6.addressing import ALL_NODES
from aiolobac.ipv6.clock import Timer
from aiolobac.ipv6.interface import Interface
from aiolobac.ipv6.wire.nd import RouterAdvertisement
from aiolobac.ipv6.wire.options import SourceLinkAddress

ADVERTISEMENT_INTERVAL = (200.0, 600.0)
MIN_DELAY_BETWEEN_RAS = 3.0
ANNOUNCEMENTS = 3
"""How often a change is multicast, since nobody acknowledges it."""

MAX_UNICAST_ANSWERS = 2
"""When more hosts than this ask at once, as after a power cut, one multicast answers all."""
MIN_ANSWER_DELAY = 0.05
MAX_RA_DELAY_TIME = 2.0


class Advertiser:
    def __init__(self, interface: Interface, compose: Callable[[], RouterAdvertisement]) -> None:
        self._interface, self._compose = interface, compose
        self._multicast_timer = Timer(interface.clock, self._multicast)
        self._answer_timer = Timer(interface.clock, self._answer)
        self._requesters: dict[bytes, bytes] = {}
        self._unicast_limit = TokenBucket(burst=16, per_second=1)
        self._multicasts_left = 0
        self._multicast_at = -inf

    @property
    def spacing(self) -> float:
        """The least time between two multicasts."""
        return max(MIN_DELAY_BETWEEN_RAS, self._interface.retransmit_timeout)

    def announce(self, times: int = ANNOUNCEMENTS) -> None:
        self._multicasts_left = max(self._multicasts_left, times)
        self._multicast_timer.start_at(self._multicast_at + self.spacing)

    def answer(self, address: bytes, link_address: bytes) -> None:
        if address in self._requesters:
            return
        busy = (
            len(self._requesters) >= MAX_UNICAST_ANSWERS or self._interface.discovery_is_congested
        )
        if busy or not self._unicast_limit.take(self._interface.clock.now):
            self.announce(1)
            return
        self._requesters[address] = link_address
        if not self._answer_timer.running:
            delay = max(MIN_ANSWER_DELAY, self._interface.link.round_trip / 2)
            self._answer_timer.start(min(delay, MAX_RA_DELAY_TIME))

    def _answer(self) -> None:
        for address, link_address in self._requesters.items():
            self._interface.send_nd(self._compose(), address, link_address)
        self._requesters.clear()

    def _send_to_all(self, message: RouterAdvertisement) -> None:
        """Multicast an advertisement, without misleading RIOT hosts (see `layouts.py`).

        They misread our link-layer address option as station 0. If they are few, each gets a
        unicast afterwards that corrects it. Otherwise we leave the option out.
        """
        interface = self._interface
        riot_hosts = sorted(interface.layouts.address_first)
        if len(riot_hosts) > MAX_UNICAST_ANSWERS:
            options = (each for each in message.options if not isinstance(each, SourceLinkAddress))
            message, riot_hosts = replace(message, options=tuple(options)), []

        def correct(_: QueuedMessage) -> None:  # after the multicast, which it must not overtake
            for station in riot_hosts:
                interface.send_nd(self._compose(), interface.link_local_of(station), station)

        queued = QueuedMessage(
            expires=interface.reply_deadline, on_settled=correct if riot_hosts else None
        )
        interface.send_nd(message, ALL_NODES, queued=queued)

    def _multicast(self) -> None:
        interface = self._interface
        if not interface.link.joined:
            self._multicast_timer.start(self.spacing)
            return
        self._send_to_all(self._compose())
        self._requesters.clear()
        self._multicast_at = interface.clock.now
        self._multicasts_left = max(0, self._multicasts_left - 1)
        self._multicast_timer.start(
            self.spacing
            if self._multicasts_left
            else interface.rng.uniform(*ADVERTISEMENT_INTERVAL)
        )
