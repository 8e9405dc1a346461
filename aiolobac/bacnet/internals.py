"""Everything that we use of bacpypes3 beyond its public interface, and the version tested.

bacpypes3's transaction state machines have no seam for a link with a queue, so we subclass them.
`NAMES` lists what that and the functions here rely on. A test looks each name up.
"""

import asyncio
import warnings
from collections.abc import Iterable
from functools import cache
from typing import Any

import bacpypes3
from bacpypes3.apdu import APDU, ChangeListError, ConfirmedServiceChoice, error_types
from bacpypes3.app import Application
from bacpypes3.pdu import Address

from aiolobac.bacnet.answer_wait import AnswerWait, SendOptions

TESTED_VERSION = "0.0.110"

NAMES = {
    "bacpypes3.app.Application": "_requests _who_is_futures _who_has_futures next_invoke_id",
    "bacpypes3.constructeddata.Any": "_context",
    "bacpypes3.apdu": "error_types confirmed_request_types unconfirmed_request_types",
    "bacpypes3.constructeddata.Array": "_subtype",
    "bacpypes3.constructeddata.Sequence": "_elements",
    "bacpypes3.primitivedata.Enumerated": "_enum_map",
    "bacpypes3.primitivedata.Tag": "_app_tag_class",  # used by analysis/contents
    "bacpypes3.service.device.WhoIsFuture": (
        "future low_limit high_limit who_is_timeout who_is_timeout_handle"
    ),
    "bacpypes3.service.device.WhoHasFuture": (
        "future low_limit high_limit who_has_timeout who_has_timeout_handle"
    ),
    "bacpypes3.netservice.WhoIsRouterToNetworkFuture": (
        "future network match _timeout_handle who_is_router_to_network_timeout"
    ),
    "bacpypes3.netservice.InitializeRoutingTableFuture": "future match",
    "bacpypes3.netservice.NetworkServiceElement": (
        "who_is_router_to_network_futures initialize_routing_table_futures "
        "what_is_network_number_resolution"
    ),
    "bacpypes3.netservice.RouterInfoCache": "path_info router_dnets",
    "bacpypes3.appservice.ApplicationServiceAccessPoint": (
        "clientTransactions serverTransactions proposedWindowSize dccEnableDisable "
        "applicationTimeout"
    ),
    "bacpypes3.appservice.SSM": (
        "_timer_expired_request start_timer stop_timer set_state timer_expired get_segment "
        "fill_window segmentSize segmentAPDU actualWindowSize initialSequenceNumber pdu_address "
        "invokeID ssmSAP state apduTimeout segmentTimeout numberOfApduRetries lastSequenceNumber"
    ),
    "bacpypes3.appservice.ClientSSM": "indication request confirmation response abort",
    "bacpypes3.appservice.ServerSSM": "indication request confirmation response",
}


@cache
def prepare() -> None:
    """Warn of a version that was not tested, and let clients read every kind of Error."""
    if (version := bacpypes3.__version__) != TESTED_VERSION:
        warnings.warn(
            f"aiolobac was tested with bacpypes3 {TESTED_VERSION}, and this is {version}. BACnet "
            f"may fail in unexpected ways: pip install 'bacpypes3=={TESTED_VERSION}'",
            RuntimeWarning,
            stacklevel=3,
        )
    for service in ConfirmedServiceChoice.addListElement, ConfirmedServiceChoice.removeListElement:
        if error_types[service] is ChangeListError:  # which cannot be decoded without a service
            attributes = {"service_choice": service, "__module__": __name__}
            error_types[service] = type("ChangeListError", (ChangeListError,), attributes)


def pending_requests(app: Application, server: Address) -> list[tuple[APDU, asyncio.Future[Any]]]:
    """Each with the future that its caller awaits."""
    return app._requests.get(server, [])  # type: ignore[no-any-return]


def element_type(array_type: Any) -> Any:
    return array_type._subtype


def field_names(sequence: Any) -> Iterable[str]:
    return sequence._elements  # type: ignore[no-any-return]


def enumeration_members(enumeration: Any) -> dict[str, int]:
    """Each number, under both spellings of its name."""
    return enumeration._enum_map  # type: ignore[no-any-return]


def is_context_tagged(value: Any) -> bool:
    return value._context is not None


def cancel_timeout_task(transaction: Any) -> None:
    """bacpypes3 cancels even the task that asks for this, and the transaction then never ends."""
    if transaction._timer_expired_request not in (None, asyncio.current_task()):
        transaction._timer_expired_request.cancel()


def set_timeout_task(transaction: Any, task: asyncio.Task[None]) -> None:
    transaction._timer_expired_request = task


def device_search_options(app: Application, name: str, limits: list[Any]) -> SendOptions | None:
    """Have the `who_is` or `who_has` with these limits wait for answers from its departure."""
    searches = getattr(app, f"_{name}_futures", ())
    matching = (each for each in searches if [each.low_limit, each.high_limit] == limits)
    return _take_over_timer(matching, name, f"{name}_timeout_handle")


def router_search_options(app: Application, network: int | None) -> SendOptions | None:
    """The same for a program's `who_is_router_to_network`, which asks once on each link."""
    searches = [s for s in app.nse.who_is_router_to_network_futures if s.network == network]
    if options := _take_over_timer(searches, "who_is_router_to_network", "_timeout_handle"):
        return options
    return getattr(searches[-1], "send_options", None) if searches else None


def answer_router_search(app: Application, adapter: Any, message: Any) -> None:
    _match(app.nse.who_is_router_to_network_futures, adapter, message)


def answer_table_request(app: Application, adapter: Any, message: Any) -> None:
    _match(app.nse.initialize_routing_table_futures, adapter, message)


def answer_number_request(app: Application, adapter: Any, message: Any) -> None:
    future = app.nse.what_is_network_number_resolution.get(adapter)
    if future is not None and not future.done():
        future.set_result(message.nniNet)


def _match(searches: Iterable[Any], adapter: Any, message: Any) -> None:
    for search in searches:
        if not search.future.done():
            search.match(adapter, message)


def _take_over_timer(searches: Iterable[Any], name: str, handle_name: str) -> SendOptions | None:
    """For the first of the searches whose timer is still bacpypes3's."""
    search = next((each for each in searches if not getattr(each, handle_name).cancelled()), None)
    if search is None:
        return None
    handle = getattr(search, handle_name)
    seconds = max(0, handle.when() - asyncio.get_running_loop().time())
    handle.cancel()

    def finish(*_: object) -> None:
        if not search.future.done():
            getattr(search, f"{name}_timeout")()

    wait = AnswerWait(finish, finish)
    wait.timer.start(seconds)
    search.future.add_done_callback(lambda _: wait.end())
    options = search.send_options = SendOptions(wait, offline_timeout=seconds)
    return options
