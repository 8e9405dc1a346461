"""The errors of a confirmed request (Clauses 15 and 21).

Whatever a service raises must become an answer that the client can read. Without one the client
repeats its request, and the part that worked is done again.
"""

import logging
from typing import Any

from bacpypes3.apdu import (
    APDU,
    AbortPDU,
    ChangeListError,
    ConfirmedPrivateTransferError,
    CreateObjectError,
    Error,
    ErrorRejectAbortNack,
    ErrorSequence,
    SimpleAckPDU,
    VTCloseError,
    WritePropertyMultipleError,
    error_types,
)
from bacpypes3.app import Application
from bacpypes3.basetypes import ErrorType, ObjectPropertyReference
from bacpypes3.constructeddata import Array
from bacpypes3.errors import ExecutionError, ObjectError, PropertyError
from bacpypes3.primitivedata import ObjectIdentifier, Unsigned

from aiolobac.bacnet import internals
from aiolobac.base.errors import NotSent

ANY_DEVICE = ObjectIdentifier("device,4194303")
"""Stands for the device that is asked (Clause 15.5.2)."""

_logger = logging.getLogger("aiolobac.bacnet")


class NotSentAbort(AbortPDU, NotSent):  # type: ignore[misc]
    """The Abort of a request that surely never left, so the server has done nothing."""


class NotSentError(Error, NotSent):  # type: ignore[misc]
    """The same for a request that could not be sent at all, as when no router leads there."""


def error_answer(request: Any, error: BaseException) -> APDU:
    """The Error for a request, in the form that its service has."""
    kind = error_types.get(request.apduService, Error)
    if issubclass(kind, Error):
        cause = _cause(error)
        answer = Error(errorClass=cause.errorClass, errorCode=cause.errorCode, service_choice=0)
    elif isinstance(error, ErrorSequence) and issubclass(kind, type(error)) and _can_encode(error):
        answer = error
    else:
        details = _unknown_details(kind, request)
        answer = kind(errorType=_cause(error), service_choice=request.apduService, **details)
    answer.apduService = request.apduService
    answer.set_context(request)
    return answer


async def write_property_multiple(app: Application, request: Any) -> None:
    """Clause 15.10. bacpypes3's version names the write that failed for only some errors."""
    for spec in request.listOfWriteAccessSpecs:
        for write in spec.listOfProperties:
            try:
                await _write(app, spec.objectIdentifier, write)
            except (Exception, ErrorRejectAbortNack) as error:
                raise WritePropertyMultipleError(
                    errorType=_cause(error), firstFailedWriteAttempt=_reference(spec, write)
                ) from error
    await app.response(SimpleAckPDU(context=request))


async def _write(app: Application, identifier: ObjectIdentifier, write: Any) -> None:
    target = app.device_object if identifier == ANY_DEVICE else app.get_object_id(identifier)
    if not target:
        raise ObjectError("unknownObject")
    if not (datatype := target.get_property_type(write.propertyIdentifier)):
        raise PropertyError("unknownProperty")
    index = write.propertyArrayIndex
    if index is not None and issubclass(datatype, Array):
        datatype = Unsigned if index == 0 else internals.element_type(datatype)
    try:
        value = write.value.cast_out(datatype, null=write.priority is not None)
    except Exception as error:  # bacpypes3 has no one type for what it cannot decode
        raise PropertyError("invalidDataType") from error
    await target.write_property(write.propertyIdentifier, value, index, write.priority)


def _cause(error: Any) -> ErrorType:
    if isinstance(error, ExecutionError | Error):
        return ErrorType(errorClass=error.errorClass, errorCode=error.errorCode)
    if isinstance(error, ErrorSequence) and getattr(error, "errorType", None) is not None:
        return error.errorType
    _logger.error("a BACnet service failed: %r", error, exc_info=error)
    return ErrorType(errorClass="device", errorCode="operationalProblem")


def _can_encode(error: Any) -> bool:
    try:
        error.encode()
    except Exception:  # bacpypes3 has no one type for a missing field
        return False
    return True


def _unknown_details(kind: type, request: Any) -> dict[str, Any]:
    """The further fields of an Error, for a service that failed without saying where."""
    if issubclass(kind, ChangeListError | CreateObjectError):
        return {"firstFailedElementNumber": 0}
    if issubclass(kind, ConfirmedPrivateTransferError):
        return {"vendorID": request.vendorID, "serviceNumber": request.serviceNumber}
    if issubclass(kind, VTCloseError):
        return {"listOfVTSessionIdentifiers": request.listOfRemoteVTSessionIdentifiers}
    # The first write is named, so that the client relies on none of them.
    for spec in request.listOfWriteAccessSpecs:
        for write in spec.listOfProperties:
            return {"firstFailedWriteAttempt": _reference(spec, write)}
    nothing = ObjectPropertyReference(objectIdentifier=ANY_DEVICE, propertyIdentifier="all")
    return {"firstFailedWriteAttempt": nothing}


def _reference(spec: Any, write: Any) -> ObjectPropertyReference:
    reference = ObjectPropertyReference(
        objectIdentifier=spec.objectIdentifier, propertyIdentifier=write.propertyIdentifier
    )
    if write.propertyArrayIndex is not None:
        reference.propertyArrayIndex = write.propertyArrayIndex
    return reference
