"""What we tell Wireshark of our interfaces, in the grammar of extcap(4)."""

from importlib.metadata import version
from urllib.parse import quote, unquote

from serial.tools.list_ports import comports

from aiolobac.capture.records import LinkType
from aiolobac.mstp.timing import BAUD_RATES

ANY_PORT = "aiolobac"
"""The interface whose port is an option. The others have theirs after this and a colon."""
NO_FILTER = "there are no capture filters for MS/TP; use a display filter"


def _sentence(kind: str, **fields: object) -> str:
    # The grammar has no escapes, and a USB device chooses its own description.
    plain = {key: str(value).replace("{", "(").replace("}", ")") for key, value in fields.items()}
    return f"{kind} " + "".join(f"{{{key}={value}}}" for key, value in plain.items())


LINK_TYPE = _sentence(
    "dlt", number=int(LinkType.BACNET_MS_TP), name="BACNET_MS_TP", display="BACnet MS/TP"
)


def port_of(interface: str) -> str:
    return unquote(interface.partition(":")[2])


def interfaces(more_ports: list[str]) -> list[str]:
    names = {port: port for port in more_ports}
    for each in sorted(comports()):
        is_known = each.description not in ("n/a", each.name)
        names[each.device] = f"{each.device} ({each.description})" if is_known else each.device
    titles = {f"{ANY_PORT}:{quote(port, '/:')}": name for port, name in names.items()}
    titles[ANY_PORT] = "another port"
    return [
        _sentence("extcap", version=version("aiolobac")),
        *(
            _sentence("interface", value=value, display=f"BACnet MS/TP on {title}")
            for value, title in titles.items()
        ),
    ]


def options(interface: str) -> list[str]:
    arguments: list[dict[str, object]] = [
        {"call": "--baud", "display": "Baud rate", "type": "selector"},
        {
            "call": "--context",
            "display": "IPv6 context",
            "type": "string",
            "tooltip": "Such as 0=fd00:b::/64, if no router advertises it while you listen",
        },
        {
            "call": "--keep-rts",
            "display": "Keep RTS high",
            "type": "boolflag",
            "tooltip": "For a converter that draws its power from RTS",
        },
    ]
    if not port_of(interface):
        port = {"call": "--port", "display": "Port", "type": "string"}
        arguments.append(
            {**port, "tooltip": "A serial device, or tcp://HOST:PORT", "required": "true"}
        )
    return [
        *(_sentence("arg", number=number, **each) for number, each in enumerate(arguments)),
        _sentence("value", arg=0, value="auto", display="auto", default="true"),
        *(_sentence("value", arg=0, value=rate, display=rate) for rate in BAUD_RATES),
    ]
