"""What a device says of itself is true."""

import pytest
from bacpypes3.apdu import Error
from bacpypes3.local.binary import BinaryValueObject

from aiolobac.bacnet import bind_ipv6
from tests.bacnet.support import ALICE, REGISTER, SERVER, device

WHO_HAS, WHO_IS, TIME_SYNCHRONIZATION = 33, 34, 32
EVERY_PORT = (  # Table 12-71
    "status-flags", "reliability", "out-of-service", "network-type", "protocol-level",
    "network-number", "network-number-quality", "changes-pending", "mac-address", "apdu-length",
    "link-speed",
)  # fmt: skip


async def bits(client, name):
    value = await client.read_property(SERVER, "device,2", name)
    return {number for number, bit in enumerate(value) if bit}


async def read_all(client, address, port):
    results = await client.read_property_multiple(address, [port, ["all"]])
    return {str(name): value for _, name, _, value in results}


async def test_it_claims_the_services_and_object_types_that_it_has(nodes, attach):
    client, server = map(attach, nodes)
    usual = {1, 5, 12, 14, 15, 16, 26, 27, 28, WHO_HAS, WHO_IS, 35}
    assert await bits(client, "protocol-services-supported") == usual
    assert await bits(client, "protocol-object-types-supported") == {2, 8, 56}
    server.do_TimeSynchronizationRequest = print
    server.add_object(BinaryValueObject(objectIdentifier="binary-value,1", objectName="fan"))
    assert await bits(client, "protocol-services-supported") == usual | {TIME_SYNCHRONIZATION}
    assert await bits(client, "protocol-object-types-supported") == {2, 5, 8, 56}
    listed = set(map(str, await client.read_property(SERVER, "device,2", "property-list")))
    assert ("object-list" in listed, "object-name" in listed) == (True, False)


async def test_each_link_has_a_network_port_that_cannot_be_written(nodes, attach):
    client, server = attach(nodes[0]), attach(nodes[1], device(2), network=5)
    bind_ipv6(server, nodes[1], network=6)
    trunk = await read_all(client, SERVER, "network-port,4194303")
    assert set(trunk) >= set(EVERY_PORT)
    assert str(trunk["object-identifier"]) == "network-port,255"
    names = "network-number", "mac-address", "apdu-length", "link-speed", "max-master"
    assert [trunk[name] for name in names] == [5, b"\2", 480, nodes[1].settings.baud, 2]
    ipv6 = await read_all(client, SERVER, "network-port,254")
    assert (str(ipv6["network-type"]), ipv6["ipv6-address"]) == ("ipv6", nodes[1].link_local.packed)
    with pytest.raises(Error, match="write-access-denied"):
        await client.write_property(SERVER, "network-port,255", "max-master", 1)


async def test_the_routers_ip_port_shows_its_tables_and_its_faults(nodes, attach, route):
    wire, client = await route(nodes[0], bbmd_peers=["198.51.100.1:47809"]), attach(nodes[1])
    await wire.ask(ALICE, "003c", REGISTER)
    port = await read_all(client, "1", "network-port,1")
    assert set(port) >= {*EVERY_PORT, "ip-default-gateway", "ip-dns-server", "bacnet-ip-udp-port"}
    assert (str(port["bacnet-ip-mode"]), port["ip-subnet-mask"].hex()) == ("bbmd", "ffffff00")
    peers = [entry.bbmdAddress for entry in port["bbmd-broadcast-distribution-table"]]
    assert [(each.host.ipAddress.hex(), each.port) for each in peers] == [
        ("c0000201", 47808),
        ("c6336401", 47809),
    ]
    (entry,) = port["bbmd-foreign-device-table"]
    assert (entry.bacnetIPAddress.hex(), entry.timeToLive) == ("c0000202bac0", 60)
    assert list(port["status-flags"]) == [0, 0, 0, 0]
    wire.lan.problems["192.0.2.1"] = "no cable"
    await client.who_is()
    assert list(await client.read_property("1", "network-port,1", "status-flags")) == [0, 1, 0, 0]
