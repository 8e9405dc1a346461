"""The PC's programs, for a network namespace: `lan_peer.py NAME [ARGUMENT ...]`."""

import asyncio
import json
import select
import socket
import sys
import time
from itertools import count

ROUTER = "192.0.2.1", 47808
TIMEOUT = 3


def request(station, invoke_id, service):
    """To a station of network 2001 (Annex J.2.11, Clauses 6.2 and 20.1.2)."""
    npdu = bytes.fromhex(f"0124 07d1 01{station:02x} ff 0005{invoke_id:02x} {service}")
    return b"\x81\x0a" + (4 + len(npdu)).to_bytes(2) + npdu


def read_name(station, invoke_id):
    return request(station, invoke_id % 256, "0c 0c023fffff 194d")


def read(seconds, outstanding, station):
    """Keep so many reads outstanding, and print when each was sent and answered."""
    pending, done, numbers, end = {}, [], count(), time.time() + float(seconds)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        while (now := time.time()) < end or pending:
            done += [(pending.pop(n), None) for n in list(pending) if now > pending[n] + TIMEOUT]
            while now < end and len(pending) < int(outstanding):
                invoke_id = next(numbers) % 256
                pending[invoke_id] = time.time()
                sock.sendto(read_name(int(station), invoke_id), ROUTER)
            if select.select([sock], [], [], 0.1)[0]:
                reply = sock.recv(1500)
                if reply[10:11] == b"\x30" and reply[11] in pending:
                    done.append((pending.pop(reply[11]), time.time()))
    print(json.dumps(done))


def flood(per_second, station):
    """Until standard input ends."""
    requests = [read_name(int(station), n) for n in range(256)]
    sent, start = 0, time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        print("flooding", flush=True)
        while not select.select([0], [], [], 0.005)[0]:
            due = int((time.monotonic() - start) * int(per_second))
            for n in range(sent, min(due, sent + 256)):
                sock.sendto(requests[n % 256], ROUTER)
            sent = due


def write():
    """Open station 1's valve, and do not wait."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.sendto(request(1, 1, "0f 0c00800001 1955 3e4442c800003f"), ROUTER)


async def _stranger(host, broadcast, value, foreign):
    import rusty_bacnet as rusty

    # rusty-bacnet subscribes only on its own network, so this is done in its name.
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((host, 47808))
        sock.settimeout(10)
        sock.sendto(request(1, 200, "05 0901 1c00800001 2901 393c"), ROUTER)
        assert sock.recv(1500)[10:] == b"\x20\xc8\x05"
    registration = rusty.ForeignDevice(ROUTER[0], 60) if foreign else None
    async with rusty.BACnetClient(host, 47808, broadcast, foreign_device=registration) as client:
        changes = await client.cov_notifications()
        while len(found := await client.discover(timeout_ms=300)) < 2:
            pass
        unit = rusty.ObjectIdentifier(rusty.ObjectType.DEVICE, 1)
        valve = rusty.ObjectIdentifier(rusty.ObjectType.ANALOG_VALUE, 1)
        names = rusty.PropertyIdentifier
        text = (await client.read_property_from_device(1, unit, names.DESCRIPTION)).value
        await client.write_property_to_device(
            1, valve, names.PRESENT_VALUE, rusty.PropertyValue.real(value)
        )
        async for change in changes:
            if change.values[0]["value"].value == value:
                break
        router = rusty.ObjectIdentifier(rusty.ObjectType.DEVICE, 9000)
        report = {
            "found": {str(each.object_identifier.instance): each.source_network for each in found},
            "read": text,
            "router": (
                await client.read_property_from_device(9000, router, names.OBJECT_NAME)
            ).value,
            "notified": change.delivery,
        }
        # Last, since rusty-bacnet holds its next routed request back for 24 s after it.
        reversed_text = rusty.PropertyValue.character_string(text[::-1])
        await client.write_property_to_device(1, unit, names.DESCRIPTION, reversed_text)
    print(json.dumps(report))


def stranger(host, broadcast, value, foreign=""):
    """rusty-bacnet finds device 1, reads and reverses its description, and moves its valve."""
    asyncio.run(asyncio.wait_for(_stranger(host, broadcast, float(value), foreign), 30))


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
