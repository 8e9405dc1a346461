"""Publishes the trunk's stations on the LAN by multicast DNS (RFC 6762, RFC 6763).

zeroconf answers the questions. It finds conflicts only between services, so host names are probed
and defended here.
"""

import asyncio
import logging
import socket
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv6Address
from itertools import count
from random import Random

from zeroconf import (  # type: ignore[attr-defined]
    DNSAddress,
    DNSOutgoing,
    DNSQuestion,
    IPVersion,
    RecordUpdate,
    RecordUpdateListener,
    Zeroconf,
)
from zeroconf.asyncio import AsyncServiceInfo, AsyncZeroconf

from aiolobac.border.lan.coap_servers import COAP_PORT
from aiolobac.border.lan.sockets import LanInterface

STATION_SERVICE, COAP_SERVICE = "_6lobac._udp.local.", "_coap._udp.local."
"""Every station has the first, since zeroconf publishes a host only along with a service."""
PROBES, PROBE_INTERVAL = 3, 0.25
CONFLICT_WAIT = 3.0
QUICK_ATTEMPTS, PAUSE_AFTER_CONFLICTS = 15, 5.0  # RFC 6762 section 8.1

_A, _AAAA, _ANY, _INTERNET, _QUERY = 1, 28, 255, 1, 0
_HOST_TTL = 120
_EMPTY_TXT = b"\0"
"""One string of length zero. A TXT record must have at least that (RFC 6763 section 6.1)."""

logger = logging.getLogger("aiolobac.border")


@dataclass(frozen=True, slots=True)
class StationRecord:
    """What the LAN is told of one station."""

    address: IPv6Address
    is_server: bool


@dataclass(slots=True)
class _Claim:
    record: StationRecord | None
    """None once the station has gone."""
    label: str = ""
    other_address: bytes | None = None
    """An address that someone else has lately given for this name."""
    changed: asyncio.Event = field(default_factory=asyncio.Event)


class Names(RecordUpdateListener):
    def __init__(
        self, interface: LanInterface, is_ours: Callable[[bytes], bool], rng: Random
    ) -> None:
        """`is_ours` recognises the trunk's addresses, because we also hear our own answers."""
        super().__init__()
        self._interface, self._is_ours, self._rng = interface, is_ours, rng
        self._records: Mapping[str, StationRecord] = {}
        self._ipv4: Collection[str] = ()
        self._claims: dict[str, _Claim] = {}
        self._by_host: dict[str, _Claim] = {}
        self._changed, self._has_addresses = asyncio.Event(), asyncio.Event()
        self._addresses_changed = False

    def set_records(self, records: Mapping[str, StationRecord]) -> None:
        """Set the stations to publish. Each key is the wanted name, without `.local`."""
        self._records = records
        self._changed.set()

    def interface_addresses_changed(self, ipv4: Collection[str]) -> None:
        """Nothing is published before the first call."""
        self._ipv4, self._addresses_changed = ipv4, True
        self._has_addresses.set()
        self._changed.set()

    async def run(self, started: Callable[[], object]) -> None:
        """Publish until cancelled, then say goodbye. After a failure, this can be run again."""
        await self._has_addresses.wait()
        self._addresses_changed = False
        self._claims.clear()
        self._by_host.clear()
        self._changed.set()
        async with (
            AsyncZeroconf(self._interfaces(), ip_version=IPVersion.All) as responder,
            asyncio.TaskGroup() as tasks,
        ):
            zeroconf = responder.zeroconf
            await zeroconf.async_wait_for_start()
            zeroconf.async_add_listener(self, None)
            self._bind_to_lan(zeroconf)
            started()
            while True:
                await self._changed.wait()
                self._changed.clear()
                if self._addresses_changed:
                    self._addresses_changed = False
                    await zeroconf.async_update_interfaces(self._interfaces())
                    self._bind_to_lan(zeroconf)
                for name in self._records.keys() - self._claims.keys():
                    self._claims[name] = _Claim(self._records[name])
                    tasks.create_task(self._keep(zeroconf, name))
                for name, claim in self._claims.items():
                    if claim.record != self._records.get(name):
                        claim.record = self._records.get(name)
                        claim.changed.set()

    def async_update_records(self, zc: Zeroconf, now: float, records: list[RecordUpdate]) -> None:
        for update in records:
            heard = update.new
            claim = self._by_host.get(heard.key)
            if claim is None or not isinstance(heard, DNSAddress):
                continue
            if heard.ttl and not self._is_ours(heard.address):
                claim.other_address = heard.address
                claim.changed.set()

    def _interfaces(self) -> list[str | int]:
        return [self._interface.index, *self._ipv4]

    def _bind_to_lan(self, zeroconf: Zeroconf) -> None:
        """zeroconf listens on every interface, and would tell the names to anyone who asks."""
        device = self._interface.name.encode()
        for reader in zeroconf.engine.readers:
            if not reader.sock.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16):
                reader.sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)

    async def _keep(self, zeroconf: Zeroconf, name: str) -> None:
        """Hold this name, or else `NAME-2` and so on, for as long as the station is listed."""
        claim = self._claims[name]
        for attempt in count(1):
            claim.label = name if attempt == 1 else f"{name}-{attempt}"
            self._by_host[_host(claim.label)] = claim
            pause = PROBE_INTERVAL if attempt <= QUICK_ATTEMPTS else 2 * PAUSE_AFTER_CONFLICTS
            await asyncio.sleep(self._rng.uniform(pause / 2, pause))
            if await self._is_free(zeroconf, claim):
                if attempt > 1:
                    logger.warning(
                        "another machine of the LAN is %s.local, so our station is %s.local",
                        name,
                        claim.label,
                    )
                await self._publish(zeroconf, claim)
            del self._by_host[_host(claim.label)]
            if claim.record is None:
                del self._claims[name]
                return

    async def _is_free(self, zeroconf: Zeroconf, claim: _Claim) -> bool:
        claim.other_address, host = None, _host(claim.label)
        for _ in range(PROBES):
            if claim.record is None or claim.other_address is not None:
                break
            # Answers must be multicast, since other programs of this host share the port.
            # zeroconf itself gives no address for ANY, so those are asked for by name too.
            probe = DNSOutgoing(_QUERY)
            for kind in _ANY, _AAAA, _A:
                probe.add_question(DNSQuestion(host, kind, _INTERNET))
            proposal = DNSAddress(host, _AAAA, _INTERNET, _HOST_TTL, claim.record.address.packed)
            probe.authorities.append(proposal)  # type: ignore[arg-type]
            zeroconf.async_send(probe)
            await asyncio.sleep(PROBE_INTERVAL)
        return claim.record is not None and claim.other_address is None

    async def _publish(self, zeroconf: Zeroconf, claim: _Claim) -> None:
        """Until the station has gone, or another machine has won the name (RFC 6762 section 9)."""
        services: dict[str, AsyncServiceInfo] = {}
        while (record := claim.record) is not None:
            claim.changed.clear()
            await _replace(zeroconf, services, _services(claim.label, record))
            if claim.other_address is None:
                await claim.changed.wait()
                continue
            # Both have now heard of the conflict. The lower address probes first, and so loses.
            if record.address.packed > claim.other_address:
                await asyncio.sleep(CONFLICT_WAIT)
            if not await self._is_free(zeroconf, claim):
                break
        await _replace(zeroconf, services, {})


def _host(label: str) -> str:
    return f"{label}.local."


def _services(label: str, record: StationRecord) -> dict[str, AsyncServiceInfo]:
    ports = {STATION_SERVICE: 0} | ({COAP_SERVICE: COAP_PORT} if record.is_server else {})
    return {
        kind: AsyncServiceInfo(
            kind,
            f"{label}.{kind}",
            port,
            properties=_EMPTY_TXT,
            server=_host(label),
            addresses=[record.address.packed],
        )
        for kind, port in ports.items()
    }


async def _replace(
    zeroconf: Zeroconf, services: dict[str, AsyncServiceInfo], new: dict[str, AsyncServiceInfo]
) -> None:
    """Say goodbye for the services that have gone, and announce all the others."""
    gone = [services.pop(kind) for kind in services.keys() - new.keys()]
    broadcasts = [await zeroconf.async_unregister_service(service) for service in gone]
    services.update(new)
    broadcasts += [await zeroconf.async_update_service(service) for service in new.values()]
    await asyncio.gather(*broadcasts)
