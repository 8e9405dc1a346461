"""The list of problems, the log behind it, and the scope that owns background tasks."""

import asyncio

import pytest

from aiolobac import ClosedError, LinkError, Problem, open_lobac
from aiolobac.link.health import Figure
from aiolobac.link.tasks import TaskScope
from aiolobac.node.access import NodeAccess


def warnings(caplog):
    return [each.getMessage() for each in caplog.records if each.name == "aiolobac.health"]


async def test_a_part_is_listed_from_its_failure_to_its_recovery(lobac_pair, caplog):
    node, _ = lobac_pair
    with NodeAccess(node).health.add_part("tun") as tun:
        tun.recover()
        assert node.problems == []
        tun.fail("lobac0 is down")
        tun.fail("lobac0 is down")
        assert node.problems == [Problem("tun", "lobac0 is down")]
        tun.recover()
        assert node.problems == []
        tun.fail("lobac0 is gone")
    assert node.problems == []
    assert [line.split(": ", 1)[1] for line in warnings(caplog)] == [
        "tun: lobac0 is down",
        "tun: works again",
        "tun: lobac0 is gone",
    ]


@pytest.mark.parametrize("changes", range(1, 12))
async def test_the_log_never_ends_on_a_recovery_while_the_part_fails(lobac_pair, caplog, changes):
    part = NodeAccess(lobac_pair[0]).health.add_part("tun")
    for change in range(changes):
        part.recover() if change % 2 else part.fail("down")
        assert not (part.problem and "works again" in warnings(caplog)[-1])
    await asyncio.sleep(61)
    assert ("down" if part.problem else "works again") in warnings(caplog)[-1]
    assert len(warnings(caplog)) <= 4


async def test_figures_of_parts_with_one_name_are_added_up(lobac_pair):
    health = NodeAccess(lobac_pair[0]).health
    for value in (1, 2):
        health.add_part("coap", lambda value=value: [Figure("requests_total", "Help.", value)])
    assert health.figures() == {"coap": [Figure("requests_total", "Help.", 3)]}


async def test_a_vital_task_that_dies_is_listed(lobac_pair):
    async def read():
        raise KeyError("bad")

    node = lobac_pair[0]
    async with TaskScope(NodeAccess(node).health.add_part("bacnet").crashed) as tasks:
        await asyncio.wait([tasks.start(read())])
    assert node.problems == [Problem("bacnet", "stopped by KeyError('bad')")]


async def test_a_scope_reports_one_failure_and_ends_the_other_tasks_only_when_closed():
    async def fail():
        raise KeyError

    errors = []
    async with TaskScope(errors.append) as tasks:
        other = tasks.start(asyncio.Event().wait())
        await asyncio.wait([tasks.start(fail())])
        assert [type(error) for error in errors] == [KeyError]
        assert not other.done()
    late = tasks.start(fail())
    await tasks.aclose()
    assert other.cancelled()
    assert late.cancelled()


async def test_serve_forever_raises_why_the_node_ended(lobac_bus):
    async with open_lobac(lobac_bus, mac=1) as node:
        asyncio.get_running_loop().call_later(5, NodeAccess(node).end_node, LinkError("broken"))
        with pytest.raises(LinkError, match="broken"):
            await node.serve_forever()
        assert node.problems == [Problem("node", "broken")]
    async with open_lobac(lobac_bus, mac=1) as node:
        serving = asyncio.create_task(node.serve_forever())
    with pytest.raises(ClosedError):
        await serving
