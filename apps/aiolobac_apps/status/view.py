"""A node's status, for a person."""

import time
from collections.abc import Iterable, Iterator
from datetime import timedelta

from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from aiolobac.analysis.findings import counted, format_addresses
from aiolobac.node.control.protocol import Message
from aiolobac_apps.shell.output import printable

EVENTS_SHOWN = 10


def node_view(status: Message) -> RenderableType:
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    grid.add_row("Health", _health(status))
    for title, lines in _sections(status):
        if text := "\n".join(map(printable, lines)):
            grid.add_row(title, text)
    return grid


def list_view(nodes: Iterable[Message]) -> RenderableType:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for title in ("MAC", "Role", "Process", "Health"):
        table.add_column(title, no_wrap=True)
    table.add_column("Port", overflow="fold")
    for status in nodes:
        mac = "-" if status["mac"] is None else str(status["mac"])
        health = Text("ok", "green") if status["healthy"] else Text(_failing(status), "bold red")
        table.add_row(mac, status["role"], str(status["pid"]), health, printable(status["port"]))
    return table


def _problems(status: Message) -> list[Message]:
    """A node of an earlier release reports only on the ring."""
    problems: list[Message] = status.get(
        "problems", [{"part": "ring", "message": status["outage"]}]
    )
    return problems


def _failing(status: Message) -> str:
    if status["outage"]:
        return "out of the ring"
    return printable(f"failing: {', '.join(each['part'] for each in _problems(status))}")


def _health(status: Message) -> Text:
    if not status["healthy"]:
        lines = [_failing(status), *("{part}: {message}".format(**p) for p in _problems(status))]
        return Text("\n".join(map(printable, lines)), "bold red")
    if status["ring"] and status["ring"]["state"] == "sole_master":
        return Text("ok, but the sole master: no other station answers our polls", "yellow")
    return Text("ok, in the ring" if status["ring"] else "ok", "green")


def _sections(status: Message) -> Iterator[tuple[str, Iterable[str]]]:
    uptime = timedelta(seconds=round(status["uptime"]))
    yield "Node", [f"{status['role']}, process {status['pid']}, up {uptime}"]
    yield "Port", [status["port"]]
    if ring := status["ring"]:
        yield "Station", [f"{status['mac']} at {status['baud']} bit/s"]
        members = sorted({status["mac"], *ring["stations"]})
        if not status["outage"]:
            yield "Ring", [" > ".join(map(str, members))]
            yield "Rotation", [_duration(ring["rotation"])] if ring["rotation"] else []
        else:
            yield "Heard", [format_addresses(ring["stations"]) or "no other master"]
        yield "Answer delay", [f"{_delays(ring['answer_delay'])}; {ring['late_answers']:,} late"]
    yield "Queue delay", [f"{_delays(status['queue_delay'])}; {status['backlog']:,} waiting"]
    yield "Addresses", status["addresses"]
    yield "Routers", map(_router, status["routers"])
    hosts = [each for each in status["neighbors"] if each["state"] == "registered"]
    others = [each for each in status["neighbors"] if each["state"] != "registered"]
    if hosts or status["role"] == "router":
        hosts.sort(key=lambda host: host["link_address"])
        yield "Hosts", [f"{host['address']}  {_station(host)}" for host in hosts] or ["none"]
    yield "Neighbours", (f"{each['address']}  {_station(each)}, {each['state']}" for each in others)
    yield "Traffic", [_traffic(status["counters"])]
    for part, figures in status.get("figures", {}).items():
        yield printable(part), map(_figure, figures)
    yield "Drops", [f"{reason} {count:,}" for reason, count in status["drops"].items()] or ["none"]
    yield "Events", map(_event, status["events"][-EVENTS_SHOWN:])


def _router(router: Message) -> str:
    return f"{router['address']}  {_station(router)}, for {router['lifetime']:,.0f} s more"


def _station(entry: Message) -> str:
    if entry["mac"] is not None:
        return f"station {entry['mac']}"
    return entry["link_address"] or "no link address"


def _traffic(counters: Message) -> str:
    return (
        f"{counted(counters['packets_received'], 'packet')} received, "
        f"{counters['packets_sent']:,} sent, {counters['packets_forwarded']:,} forwarded"
    )


def _figure(figure: Message) -> str:
    name = figure["name"].removesuffix("_total").replace("_", " ")
    labels = "".join(f", {label} {value}" for label, value in figure["labels"].items())
    return f"{name}{labels}: {round(figure['value'], 3):,}"


def _event(event: Message) -> str:
    return f"{time.strftime('%b %d %H:%M:%S', time.localtime(event['time']))}  {event['message']}"


def _delays(delays: Message | None) -> str:
    if delays is None:
        return "not measured yet"
    return ", ".join(f"{name} {_duration(delays[name])}" for name in ("median", "p99", "max"))


def _duration(seconds: float) -> str:
    return f"{seconds * 1000:,.1f} ms"
