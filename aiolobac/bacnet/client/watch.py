"""Follows values: by change-of-value (COV) notifications if the device sends them, else by polling.

A value that has stopped arriving looks like one that is steady. So a subscription is never trusted:
a property is polled until a notification has carried it, and even then it is read now and again.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from math import ceil
from random import Random
from typing import Any

from bacpypes3.apdu import SubscribeCOVRequest
from bacpypes3.primitivedata import ObjectIdentifier

from aiolobac.bacnet.client import values
from aiolobac.bacnet.client.notation import Reference
from aiolobac.bacnet.client.objects import read_whole
from aiolobac.bacnet.client.remote_device import Reading, RemoteDevice
from aiolobac.bacnet.client.requests import Refused, RequestError
from aiolobac.base.errors import NotSent

POLL_INTERVAL = 2.0
CHECK_INTERVAL = 10.0
"""Seconds between reads of a value that is also notified."""
RENEW_INTERVAL = 60.0
RETRY_INTERVAL = 300.0
"""Seconds before a subscription that failed is tried again."""
_RENEWALS_PER_LIFETIME = 3
_CANCEL_TIMEOUT = 3.0
_NOTIFIED_PROPERTIES = ("present-value", "status-flags")  # Table 13-1


@asynccontextmanager
async def watching(
    device: RemoteDevice, wanted: Sequence[Reference], interval: float, rng: Random, *, cov: bool
) -> AsyncIterator[asyncio.Queue[Reading]]:
    """A queue that gets each first reading, and then each change of a value or of its error.

    The caller must empty the queue without waiting for anything else, since it has no limit.
    If nothing can be read at the start, this raises `RequestError`.
    """
    first = [reading async for reading in read_whole(device, wanted)]
    if first[0].error and all(reading.error for reading in first):
        raise first[0].error
    watch = _Watch(device, first, interval, rng, cov)
    try:
        async with asyncio.TaskGroup() as tasks:
            task = tasks.create_task(watch.run())
            yield watch.changes
            task.cancel()
    except ExceptionGroup as group:
        raise group.exceptions[0] from None


class _Watch:
    def __init__(
        self, device: RemoteDevice, first: list[Reading], interval: float, rng: Random, cov: bool
    ) -> None:
        self._device, self._interval = device, interval
        self._now = asyncio.get_running_loop().time
        self.changes: asyncio.Queue[Reading] = asyncio.Queue()
        self._latest: dict[Reference, Reading] = {}
        self._notified_at: dict[Reference, float] = {}
        """The properties that the present subscriptions have been seen to report."""
        self._subscribe_at = {
            each.where.object: self._now()
            for each in first
            if cov and str(each.where.property) in _NOTIFIED_PROPERTIES
        }
        self._subscribed: set[ObjectIdentifier] = set()
        # Other programs may share our address, and they tend to use small numbers.
        self._process_id = rng.randrange(1 << 24, 1 << 31)
        for reading in first:
            self._update(reading)

    async def run(self) -> None:
        self._device.requester.on_notification = self._notified
        polled_at = checked_at = self._now()
        try:
            while True:
                try:
                    await self._subscribe()
                    await asyncio.sleep(polled_at + self._interval - self._now())
                    polled_at = self._now()
                    if is_check := polled_at >= checked_at + CHECK_INTERVAL:
                        checked_at = polled_at
                    await self._poll(everything=is_check)
                except NotSent as failure:
                    error = RequestError(str(failure), "we are not in the ring")
                    for where in self._latest:
                        self._update(Reading(where, error=error))
        finally:
            self._device.requester.on_notification = None
            await self._unsubscribe()

    async def _poll(self, *, everything: bool) -> None:
        began = self._now()
        wanted = [where for where in self._latest if everything or where not in self._notified_at]
        async for reading in read_whole(self._device, wanted):
            # A notification that came meanwhile may be newer than this reading.
            if self._notified_at.get(reading.where, began) <= began:
                self._update(reading)

    def _notified(self, notification: Any) -> None:
        is_ours = notification.subscriberProcessIdentifier == self._process_id
        if is_ours and notification.pduSource == self._device.identity.address:
            for item in notification.listOfValues:
                where = Reference(notification.monitoredObjectIdentifier, item.propertyIdentifier)
                if where in self._latest and item.propertyArrayIndex is None:
                    self._update(Reading(where, values.decode(item.value, where)))
                    self._notified_at[where] = self._now()

    def _update(self, reading: Reading) -> None:
        where, before = reading.where, self._latest.get(reading.where)
        self._latest[where] = reading
        if before is None or _content(before) != _content(reading):
            self.changes.put_nowait(reading)
        if reading.error:
            self._notified_at.pop(where, None)
        elif before and before.error and where.object in self._subscribe_at:
            self._subscribe_at[where.object] = self._now()  # the device may have restarted

    async def _subscribe(self) -> None:
        """Make or renew the subscriptions that are due. The device answers each with the values."""
        lifetime = ceil(_RENEWALS_PER_LIFETIME * max(RENEW_INTERVAL, self._interval))
        readable = {where.object for where, reading in self._latest.items() if not reading.error}
        for target in self._subscribe_at:
            if self._subscribe_at[target] > self._now() or target not in readable:
                continue
            self._notified_at = {k: at for k, at in self._notified_at.items() if k.object != target}
            self._subscribe_at[target] = self._now() + RENEW_INTERVAL
            self._subscribed.add(target)
            try:
                await self._ask(target, issueConfirmedNotifications=False, lifetime=lifetime)
            except RequestError as error:
                self._subscribed.discard(target)
                is_local = isinstance(error, Refused) and error.reason != "unrecognized-service"
                for each in [target] if is_local else self._subscribe_at.keys() - self._subscribed:
                    self._subscribe_at[each] = self._now() + RETRY_INTERVAL

    async def _unsubscribe(self) -> None:
        """Free the device's table early. If this fails, the subscriptions expire by themselves."""
        with suppress(RequestError, TimeoutError):
            async with asyncio.timeout(_CANCEL_TIMEOUT):
                for target in self._subscribed:
                    await self._ask(target)

    async def _ask(self, target: ObjectIdentifier, **fields: object) -> None:
        request = SubscribeCOVRequest(
            subscriberProcessIdentifier=self._process_id,
            monitoredObjectIdentifier=target,
            destination=self._device.identity.address,
            **fields,
        )
        with self._device.requester.without_retries():  # polling must not be held up for long
            await self._device.requester.ask(request, f"report changes of {target}")


def _content(reading: Reading) -> tuple[object, str | None]:
    return reading.value, reading.error.reason if reading.error else None
