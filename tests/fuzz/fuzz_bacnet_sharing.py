"""A device without clients sends and receives everything unchanged, and no input crashes."""

from contextlib import suppress

from aiolobac.mstp.bacnet_sharing import DEVICE, BacnetSharing


def check(data: bytes) -> None:
    sharing, messages = BacnetSharing(), data.split(b"|")
    for message in messages:
        assert sharing.send(DEVICE, 4, message, 0)[0] == message
        assert sharing.receive(4, message, 0) == [(DEVICE, message)]
    sharing.clients["client"] = None
    for message in messages:
        with suppress(OSError):
            assert len(sharing.send("client", 4, message, 0)[0]) == len(message)
        assert all(len(each) == len(message) for _, each in sharing.receive(4, message, 0))


def seeds() -> list[bytes]:
    return [
        bytes.fromhex("0104 0003 01 05 0a1234 7c 0100 20 01 05 7c 0100 1002 0a1234"),
        bytes.fromhex("0124 0014 01 05 ff 0c03 07 00 01 10 7c 0108 0014 01 05 41 07 00 01"),
        bytes.fromhex("0124 0014 01 05 ff 0003 07 0c 7c 0180 03 04 0014"),
    ]
