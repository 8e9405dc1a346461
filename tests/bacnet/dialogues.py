"""Messages for a router and a BBMD, in order, each with all that must be sent in return.

They are spelled out from Clause 6 and Annex J, and were also played to bacnet-stack 1.7.0-rc3:
to `router-mstp`, and to `bacserv` as a BBMD. A note says where that does something else.
`router-mstp` also addresses its own broadcasts to all networks, where the standard has local ones.
"""

from typing import NamedTuple


class Step(NamedTuple):
    name: str
    message: str
    answers: tuple = ()
    bacnet_stack: str = ""


TOOL = "0001 06 c0000202bac0"  # the source that the router gives the tool at 192.0.2.2
READ = "0005010c 0c02000002 194d"

# The LAN is network 1 and the trunk 2001. "lan" is the tool and "trunk" is station 2, and a star
# marks a broadcast. The octets are the NPDU.
ROUTER = [
    Step("Who-Is-Router", "lan* 018000", ["lan* 018001 07d1"]),
    Step("the same from the trunk", "trunk* 018000", ["trunk* 018001 0001"]),
    Step("Who-Is-Router for the trunk", "lan 018000 07d1", ["lan* 018001 07d1"]),
    Step("Who-Is-Router for the asker's network", "lan* 018000 0001"),
    Step(
        "Who-Is-Router for an unknown network",
        "lan* 018000 0fa0",
        [f"trunk* 0188 {TOOL} 00 0fa0"],
        "leaves the source out",
    ),
    Step("I-Am-Router", "trunk* 018001 0fa0", ["lan* 018001 0fa0"], "does not repeat it"),
    Step("Who-Is-Router lists further networks", "lan* 018000", ["lan* 018001 07d1 0fa0"]),
    Step("Who-Is-Router for one of them", "lan* 018000 0fa0", ["lan* 018001 0fa0"]),
    Step("which is not offered to its own side", "trunk* 018000 0fa0"),
    Step("a request", f"lan 0124 07d10102 ff {READ}", [f"trunk 010c {TOOL} {READ}"]),
    Step("a reply", f"trunk 0120 {TOOL} ff 20010f", ["lan 0108 07d10102 20010f"]),
    Step("priority", f"trunk 0123 {TOOL} ff 1063", ["lan 010b 07d10102 1063"]),
    Step(
        "a request for a further network",
        f"lan 0124 0fa00105 ff {READ}",
        [f"trunk 012c 0fa00105 {TOOL} fe {READ}"],
    ),
    Step(
        "a reply from there",
        f"trunk 0128 {TOOL} 0fa00105 fe 20010f",
        ["lan 0108 0fa00105 20010f"],
    ),
    Step("a global broadcast", "lan* 0120 ffff00 ff 1063", [f"trunk* 0128 ffff00 {TOOL} fe 1063"]),
    Step("and from the trunk", "trunk* 0120 ffff00 ff 1063", ["lan* 0128 ffff00 07d10102 fe 1063"]),
    Step(
        "a broadcast for the trunk",
        "lan* 0120 07d100 ff 1064",
        [f"trunk* 0108 {TOOL} 1064"],
    ),
    Step("a local broadcast", "lan* 0100 1063"),
    Step("a confirmed request for all", f"lan 0124 ffff00 ff {READ}"),
    Step("a confirmed request for a network", f"lan 0124 07d100 ff {READ}", [], "forwards it"),
    Step("the last hop is used up", f"lan 0124 0fa00105 01 {READ}"),
    Step("another version", f"lan 0224 07d10102 ff {READ}"),
    Step("an unknown type", "lan 018050", ["lan 018003 03 0000"], "leaves the network out"),
    Step("an unknown type for all", "lan* 018050", [], "rejects it"),
    Step(
        "a vendor's type for a station",
        "lan 01a0 07d10102 ff 80 0005 aa",
        [f"trunk 0188 {TOOL} 80 0005 aa"],
        "drops it",
    ),
    Step("I-Could-Be-Router", "lan 018002 0bb8 01"),
    Step("Establish-Connection", "lan 018008 0bb8 00"),
    Step(
        "a query for the routing table",
        "lan 018006 00",
        ["lan 018007 02 0001 0100 07d1 0200"],
        "broadcasts the same answer",
    ),
    Step("What-Is-Network-Number", "trunk* 018012", ["trunk* 018013 07d1 01"], "rejects it"),
    Step("Router-Busy", "trunk* 018004", ["lan* 018004 0fa0"], "ignores it"),
    Step("a request meanwhile", f"lan 0124 0fa00105 ff {READ}", ["lan 018003 02 0fa0"], "forwards"),
    Step("Router-Available", "trunk* 018005 0fa0", ["lan* 018005 0fa0"], "ignores it"),
    Step(
        "a Reject from further on",
        f"trunk 01a0 {TOOL} ff 03 01 0fa0",
        ["lan 0188 07d10102 03 01 0fa0"],
        "drops it",
    ),
    Step(
        "a request for a network that nobody has",
        f"lan 0124 1b580105 ff {READ}",
        ["trunk* 018000 1b58", "lan 018003 01 1b58"],
        "broadcasts the request, asks on both sides, and never rejects",
    ),
    Step(
        "a broadcast for such a network",
        "lan* 0120 1b5900 ff 1063",
        ["trunk* 018000 1b59"],
        "broadcasts it, and asks on both sides",
    ),
]

HOSTS = {
    "local": ("192.0.2.2", 47808),
    "peer": ("198.51.100.1", 47808),
    "foreign": ("198.51.100.2", 47808),
    "other": ("198.51.100.3", 47808),
}
US, LOCAL = "c0000201bac0", "c0000202bac0"
PEER, FOREIGN, BEYOND = "c6336401bac0", "c6336402bac0", "c6336409bac0"
NPDU = "0100 1063"

# We are 192.0.2.1, with "peer" in our table. The octets are the BVLC function and what follows
# the length.
BBMD = [
    Step("Read-BDT", "local 02", [f"local 03 {US} ffffffff {PEER} ffffffff"]),
    Step("Write-BDT", f"local 01 {US} ffffffff", ["local 00 0010"]),
    Step("Read-FDT", "local 06", ["local 07"]),
    Step(
        "Distribute without a registration",
        f"other 09 {NPDU}",
        ["other 00 0060"],
        "distributes it",
    ),
    Step("Register", "foreign 05 003c", ["foreign 00 0000"]),
    Step("Read-FDT again", "local 06", [f"local 07 {FOREIGN} 003c 005a"]),
    Step(
        "a broadcast on our subnet",
        f"local* 0b {NPDU}",
        [f"peer 04 {LOCAL} {NPDU}", f"foreign 04 {LOCAL} {NPDU}"],
    ),
    Step("a confirmed one", f"local* 0b 0104 {READ}"),
    Step("a unicast", f"local 0a {NPDU}"),
    Step(
        "Distribute",
        f"foreign 09 {NPDU}",
        [f"local* 04 {FOREIGN} {NPDU}", f"peer 04 {FOREIGN} {NPDU}"],
    ),
    Step(
        "Forwarded by the peer",
        f"peer 04 {BEYOND} {NPDU}",
        [f"local* 04 {BEYOND} {NPDU}", f"foreign 04 {BEYOND} {NPDU}"],
        "hears its own broadcast, and so sends the foreign device a second copy",
    ),
    Step("Forwarded by another", f"other 04 {BEYOND} {NPDU}", [f"foreign 04 {BEYOND} {NPDU}"]),
    Step("Forwarded on our subnet", f"local* 04 {BEYOND} {NPDU}", [f"foreign 04 {BEYOND} {NPDU}"]),
    Step("our own, come back", f"peer 04 {US} {NPDU}"),
    Step("Delete-FDT-Entry", f"local 08 {FOREIGN}", ["local 00 0000"]),
    Step("and again", f"local 08 {FOREIGN}", ["local 00 0050"]),
    Step("a Result", "local 00 0000"),
    Step("Secure-BVLL", "local 0c 00"),
]


def parse(line):
    """The place and the octets."""
    place, _, octets = line.partition(" ")
    return place, bytes.fromhex(octets)


def bvlc(function_and_body):
    function, body = function_and_body[:1], function_and_body[1:]
    return b"\x81" + function + (4 + len(body)).to_bytes(2) + body
