"""Reads and writes the properties of one device, whatever its limits and faults.

The device needs to serve only ReadProperty, and needs no segmentation. A property that cannot be
read costs only that property: the others are still read, and its `Reading` says why it failed.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from bacpypes3.apdu import (
    ReadPropertyACK,
    ReadPropertyMultipleRequest,
    ReadPropertyRequest,
    SimpleAckPDU,
    WritePropertyRequest,
)
from bacpypes3.basetypes import PropertyReference, ReadAccessSpecification
from bacpypes3.primitivedata import ObjectIdentifier

from aiolobac.bacnet.client import values
from aiolobac.bacnet.client.notation import Reference, parse_object, reference
from aiolobac.bacnet.client.requests import (
    NoAnswer,
    Refused,
    Requester,
    RequestError,
    describe_address,
)
from aiolobac.bacnet.client.search import DeviceSearch, FoundDevice
from aiolobac.bacnet.client.values import Plain
from aiolobac.bacnet.errors import ANY_DEVICE
from aiolobac.base.errors import SettingsError

BUSY_DELAYS = (0.1, 0.25, 0.5, 1, 2, 4)
"""Seconds to wait before each repeat of a read that a busy device has refused."""
_MIN_APDU, _PLAIN_APDU = 50, 480
_OCTETS_PER_RESULT = 32
_ABSENT = "unknown-property"

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called with what is being done, how many steps of it are done, and how many there are."""


@dataclass(frozen=True, slots=True)
class Reading:
    """The result of reading one property."""

    where: Reference
    value: Plain = None
    error: RequestError | None = None
    """Why there is no value. If there is a value too, it is an array that lacks elements."""

    @property
    def is_absent(self) -> bool:
        """True if the device says that the object has no such property."""
        return self.error is not None and self.error.reason == _ABSENT


class RemoteDevice:
    def __init__(
        self, requester: Requester, search: DeviceSearch, identity: FoundDevice, progress: Progress
    ) -> None:
        self.requester, self._search = requester, search
        self.identity, self.progress = identity, progress
        self.label = describe_address(identity.address)
        self._has_answered = identity.number is not None
        self._batch_size: int | None = None
        """How many properties to ask for at once, as far as we have learned."""
        self._batches_work = self._last_batch_failed = False
        self._failing: set[int] = set()
        """Properties whose last read failed after every retry. The next read gets fewer."""

    async def read(self, where: Reference) -> Reading:
        """Read one property or element. A failure is not raised, but is in the reading."""
        try:
            return await self._read_alone(where)
        except RequestError as error:
            return Reading(where, error=error)

    async def read_each(self, wanted: Sequence[Reference]) -> AsyncIterator[Reading]:
        """One reading for each reference, in order, even if the device becomes unreachable.

        Every request costs a turn of the token, so they go in batches if the device allows it.
        """
        done = 0
        try:
            while done < len(wanted):
                size = await self._find_batch_size() if len(wanted) > 1 else 1
                batch = wanted[done : done + size]
                found = await self._read_batch(batch) if len(batch) > 1 else {}
                if self._batch_size is not None and self._batch_size < min(size, len(batch)):
                    continue  # try again with smaller batches
                for where in batch:
                    yield found.get(where) or await self._read_alone(where)
                    done += 1
        except RequestError as error:
            for where in wanted[done:]:
                yield Reading(where, error=error)

    async def read_multiple(self, wanted: Sequence[Reference]) -> dict[Reference, Reading]:
        """The results of one ReadPropertyMultiple, with no retries. Raises `RequestError`."""
        request = ReadPropertyMultipleRequest(
            listOfReadAccessSpecs=_specifications(wanted), destination=self.identity.address
        )
        answer = await self.requester.ask(request, "read several properties")
        self._has_answered = True
        found = {}
        for each in getattr(answer, "listOfReadAccessResults", None) or ():
            for item in each.listOfResults or ():
                index = None if item.propertyArrayIndex is None else int(item.propertyArrayIndex)
                where = Reference(each.objectIdentifier, item.propertyIdentifier, index)
                if (value := item.readResult.propertyValue) is not None:
                    found[where] = Reading(where, values.decode(value, where))
                elif (cause := item.readResult.propertyAccessError) is not None:
                    words = f"cannot read {where}: {cause.errorClass}: {cause.errorCode}"
                    refusal = Refused(f"{self.label} {words}", str(cause.errorCode))
                    found[where] = Reading(where, error=refusal)
        return found

    async def write(
        self, where: Reference, text: str | None, priority: int | None = None, kind: Any = None
    ) -> Plain:
        """Write what `text` stands for, and return it. None relinquishes.

        The type is `kind`, or else the standard's, or else that of the present contents.
        """
        where = await self.resolve(where)
        value = values.NULL
        if text is not None:
            kind = kind or values.standard_type(where) or await self._present_type(where, text)
            value = values.encode(text, kind, where)
        request = WritePropertyRequest(propertyValue=value, **self._fields(where))
        if priority is not None:
            request.priority = priority
        try:
            answer = await self.requester.ask(request, f"write {where}")
        except NoAnswer as silence:
            message = f"{silence}, so the write may or may not have been made"
            raise NoAnswer(message, silence.reason) from None
        if not isinstance(answer, SimpleAckPDU):
            raise RequestError(f"{self.label} answers a write with something else")
        return values.plain(value)

    async def resolve(self, where: Reference) -> Reference:
        """Replace `ANY_DEVICE` with the device's real number, which some services need."""
        if where.object != ANY_DEVICE:
            return where
        if self.identity.number is None:
            try:
                own = await self._read_with_retries(reference(ANY_DEVICE, "object-identifier"))
                self.identity = replace(self.identity, number=int(parse_object(str(own))[1]))
            except (Refused, NoAnswer, SettingsError) as error:  # not all know `ANY_DEVICE`
                address = self.identity.address
                self.identity = (await self._search.at([address])).get(address, self.identity)
                if self.identity.number is None and isinstance(error, NoAnswer):
                    raise
        if self.identity.number is None:
            raise Refused(f"{self.label} will not tell its device number")
        return replace(where, object=ObjectIdentifier(("device", self.identity.number)))

    def _fields(self, where: Reference) -> dict[str, Any]:
        fields = {"objectIdentifier": where.object, "propertyIdentifier": where.property}
        index = {} if where.index is None else {"propertyArrayIndex": where.index}
        return fields | index | {"destination": self.identity.address}

    async def _read_encoded(self, where: Reference) -> Any:
        request = ReadPropertyRequest(**self._fields(where))
        try:
            answer = await self.requester.ask(request, f"read {where}")
        except Refused:
            self._has_answered = True
            raise
        self._has_answered = True
        if not isinstance(answer, ReadPropertyACK):  # `bind` has checked what it is about
            message = f"{self.label} answers a read of {where} with something else"
            raise Refused(message, "answered with something else")
        return answer.propertyValue

    async def _read_alone(self, where: Reference) -> Reading:
        """Raises `RequestError` only if the device is unreachable."""
        try:
            try:
                return Reading(where, await self._read_with_retries(where))
            except NoAnswer as silence:
                if not self._has_answered:
                    raise
                await self._check_reachable()
                if where.property in self._failing:
                    return Reading(where, error=silence)
            self._failing.add(where.property)
            return await self._read_alone(where)  # the device may have been away for a moment
        except Refused as refusal:
            return Reading(where, error=refusal)

    async def _read_with_retries(self, where: Reference) -> Plain:
        """Repeat a refused read once, or several times if the device is busy."""
        failed_before, repeats = where.property in self._failing, 0
        while True:
            try:
                with self.requester.without_retries() if failed_before else nullcontext():
                    encoded = await self._read_encoded(where)
            except Refused as refusal:
                if refusal.too_long or refusal.reason == _ABSENT:
                    raise
                if repeats >= (len(BUSY_DELAYS) if refusal.temporary and not failed_before else 1):
                    if refusal.temporary:
                        self._failing.add(where.property)
                    raise
                await asyncio.sleep(BUSY_DELAYS[repeats])
                repeats += 1
            else:
                self._failing.discard(where.property)
                return values.decode(encoded, where)

    async def _check_reachable(self) -> None:
        """Tell a silent device from one that ignores some requests. Raises for the first."""
        number = self.identity.number
        device = ANY_DEVICE if number is None else ObjectIdentifier(("device", number))
        with suppress(Refused):
            await self._read_encoded(reference(device, "object-identifier"))

    async def _read_batch(self, batch: Sequence[Reference]) -> dict[Reference, Reading]:
        """The readings that need not be repeated alone. A failure may lower the batch size."""
        try:
            found = await self.read_multiple(batch)
        except Refused as refusal:
            if refusal.reason == "unrecognized-service":
                self._batch_size = 1
            elif refusal.too_long or self._last_batch_failed:
                self._batch_size = len(batch) // 2
        except NoAnswer:
            await self._check_reachable()
            if self._last_batch_failed or not self._batches_work:
                self._batch_size = 1
        else:
            self._batches_work, self._last_batch_failed = True, False
            return {key: each for key, each in found.items() if each.is_absent or not each.error}
        self._last_batch_failed = True
        return {}

    async def _find_batch_size(self) -> int:
        if self._batch_size is None:
            size: Plain = self.identity.max_apdu
            if size is None:
                with suppress(Refused):
                    limit = await self.resolve(reference(ANY_DEVICE, "max-apdu-length-accepted"))
                    size = (await self._read_alone(limit)).value
            size = min(max(size, _MIN_APDU), _PLAIN_APDU) if isinstance(size, int) else _MIN_APDU
            self._batch_size = size // _OCTETS_PER_RESULT
        return self._batch_size

    async def _present_type(self, where: Reference, text: str) -> Any:
        with suppress(Refused):
            if kind := values.type_of(await self._read_encoded(where)):
                return kind
        raise SettingsError(f"cannot tell what type {text!r} is for {where}; name the type")


def _specifications(batch: Sequence[Reference]) -> list[ReadAccessSpecification]:
    properties: dict[ObjectIdentifier, list[PropertyReference]] = {}
    for where in batch:
        index = {} if where.index is None else {"propertyArrayIndex": where.index}
        named = PropertyReference(propertyIdentifier=where.property, **index)
        properties.setdefault(where.object, []).append(named)
    return [
        ReadAccessSpecification(objectIdentifier=each, listOfPropertyReferences=named)
        for each, named in properties.items()
    ]
