"""Reads and writes one device, however little it can take at a time."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress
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
from aiolobac.bacnet.client.notation import OWN_DEVICE, Reference, parse_object, reference
from aiolobac.bacnet.client.requests import (
    NoAnswer,
    Refused,
    Requester,
    RequestError,
    describe_address,
)
from aiolobac.bacnet.client.search import DeviceSearch, FoundDevice
from aiolobac.bacnet.client.values import Plain
from aiolobac.base.errors import SettingsError

MAX_ELEMENTS = 65535
"""Of an array that is read piece by piece."""
_MIN_APDU, _PLAIN_APDU = 50, 480
_OCTETS_PER_RESULT = 32

Progress: TypeAlias = Callable[[str, int, int], None]
"""Called with what is being done, how many steps of it are done, and how many there are."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ObjectSummary:
    object: str
    name: str | None
    value: Plain
    units: Plain


class RemoteDevice:
    """One device. It needs to serve nothing but ReadProperty, and no segmentation."""

    def __init__(
        self, requester: Requester, search: DeviceSearch, identity: FoundDevice, progress: Progress
    ) -> None:
        self._requester, self._search = requester, search
        self._known, self._progress = identity, progress
        self._batch: int | None = None
        """How many properties to ask for at once, as far as we have learned."""

    async def read(self, where: Reference) -> Plain:
        where = await self.resolve(where)
        try:
            return await self._read_one(where)
        except Refused as refusal:
            if not refusal.too_long or where.index is not None:
                raise
            try:
                return await self._read_elements(where)
            except Refused:
                raise refusal from None  # it is no array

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
            answer = await self._requester.ask(request, f"write {where}")
        except NoAnswer as silence:
            raise NoAnswer(f"{silence}, so the write may or may not have been made") from None
        if not isinstance(answer, SimpleAckPDU):
            raise RequestError(f"{self._label} answers a write with something else")
        return values.plain(value)

    async def objects(self) -> AsyncIterator[ObjectSummary]:
        listing = await self.resolve(reference(OWN_DEVICE, "object-list"))
        try:
            entries = await self._read_one(listing)
        except RequestError:  # devices have many ways to say that it is too long, silence too
            entries = await self._read_elements(listing)
        try:
            objects = [parse_object(str(entry)) for entry in _as_list(entries)]
        except SettingsError:
            raise RequestError(f"{self._label} gives a list that is not of objects") from None
        wanted = [where for each in objects for where in _summary_of(each)]
        found: dict[str, Plain] = {}
        done = 0
        async for where, value in self.read_each(wanted):
            found[str(where.property)] = value
            if str(where.property) == "object-name":
                done += 1
                self._progress("Reading objects", done, len(objects))
                yield ObjectSummary(
                    object=str(where.object),
                    name=as_text(value),
                    value=found.pop("present-value", None),
                    units=found.pop("units", None),
                )

    async def resolve(self, where: Reference) -> Reference:
        """With the device's own number for `OWN_DEVICE`, which not every service takes."""
        if where.object != OWN_DEVICE:
            return where
        if self._known.number is None:
            try:
                own = await self._read_one(reference(OWN_DEVICE, "object-identifier"))
                self._known = replace(self._known, number=int(parse_object(str(own))[1]))
            except (Refused, SettingsError):  # not every device knows `OWN_DEVICE`
                address = self._known.address
                self._known = (await self._search.at([address])).get(address, self._known)
        if self._known.number is None:
            raise RequestError(f"{self._label} will not tell its device number")
        return replace(where, object=ObjectIdentifier(("device", self._known.number)))

    async def read_each(
        self, wanted: Sequence[Reference]
    ) -> AsyncIterator[tuple[Reference, Plain]]:
        """Each with its value, or None if it is refused. Every request costs a turn of the token,
        so they go in batches where the device can take them."""
        if self._batch is None:
            self._batch = await self._max_apdu() // _OCTETS_PER_RESULT
        done = 0
        while done < len(wanted):
            batch = wanted[done : done + self._batch]
            if len(batch) == 1:
                results = [await self._read_or_none(batch[0])]
            else:
                try:
                    results = await self._read_batch(batch)
                except RequestError as error:
                    too_long = isinstance(error, Refused) and error.too_long
                    self._batch = len(batch) // 2 if too_long else 1
                    continue
            for where, result in zip(batch, results, strict=True):
                yield where, result
            done += len(batch)

    @property
    def _label(self) -> str:
        return describe_address(self._known.address)

    def _fields(self, where: Reference) -> dict[str, Any]:
        fields = {"objectIdentifier": where.object, "propertyIdentifier": where.property}
        index = {} if where.index is None else {"propertyArrayIndex": where.index}
        return fields | index | {"destination": self._known.address}

    async def _read_encoded(self, where: Reference) -> Any:
        request = ReadPropertyRequest(**self._fields(where))
        answer = await self._requester.ask(request, f"read {where}")
        if not (
            isinstance(answer, ReadPropertyACK)
            and answer.propertyIdentifier == where.property
            and where.object in (answer.objectIdentifier, OWN_DEVICE)
        ):
            raise Refused(f"{self._label} answers a read of {where} with something else", "other")
        return answer.propertyValue

    async def _read_one(self, where: Reference) -> Plain:
        return values.decode(await self._read_encoded(where), where)

    async def _read_or_none(self, where: Reference) -> Plain:
        with suppress(Refused):
            return await self._read_one(where)
        return None

    async def _read_batch(self, batch: Sequence[Reference]) -> list[Plain]:
        request = ReadPropertyMultipleRequest(
            listOfReadAccessSpecs=_specifications(batch), destination=self._known.address
        )
        answer = await self._requester.ask(request, "read several properties")
        results = {
            Reference(each.objectIdentifier, r.propertyIdentifier, r.propertyArrayIndex): r
            for each in getattr(answer, "listOfReadAccessResults", None) or ()
            for r in each.listOfResults or ()
        }
        if not all(where in results for where in batch):
            raise RequestError(f"{self._label} leaves out some of what it was asked")
        found = [(results[where].readResult.propertyValue, where) for where in batch]
        return [None if value is None else values.decode(value, where) for value, where in found]

    async def _read_elements(self, array: Reference) -> list[Plain]:
        length = await self._read_one(replace(array, index=0))
        if type(length) is not int or not 0 <= length <= MAX_ELEMENTS:
            raise RequestError(f"{self._label} gives {array} a length of {length!r:.40}")
        elements: list[Plain] = []
        wanted = [replace(array, index=index) for index in range(1, length + 1)]
        async for where, element in self.read_each(wanted):
            # Alone, a null is told from a refusal.
            elements.append(await self._read_one(where) if element is None else element)
            self._progress(f"Reading {array.property}", len(elements), length)
        return elements

    async def _max_apdu(self) -> int:
        size: Plain = self._known.max_apdu
        if size is None:
            limit = await self.resolve(reference(OWN_DEVICE, "max-apdu-length-accepted"))
            size = await self._read_or_none(limit)
        return min(max(size, _MIN_APDU), _PLAIN_APDU) if isinstance(size, int) else _MIN_APDU

    async def _present_type(self, where: Reference, text: str) -> Any:
        with suppress(Refused):
            if kind := values.type_of(await self._read_encoded(where)):
                return kind
        raise SettingsError(f"cannot tell what type {text!r} is for {where}; name the type")


def _summary_of(each: ObjectIdentifier) -> list[Reference]:
    """The name comes last, and marks the end."""
    known = values.declared_type(reference(each, "object-name"))
    optional = [reference(each, name) for name in ("present-value", "units")]
    wanted = [where for where in optional if not known or values.declared_type(where)]
    return [*wanted, reference(each, "object-name")]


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


def _as_list(value: Plain) -> list[Plain]:
    return value if isinstance(value, list) else [value]


def as_text(value: Plain) -> str | None:
    return None if value is None else str(value)
