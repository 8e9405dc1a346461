"""The requests that supervisors make, from the trunk or from the LAN."""

import asyncio
from dataclasses import replace
from itertools import count
from math import inf

import aiocoap
from aiocoap import GET, POST, Message
from bacpypes3.apdu import (
    ErrorRejectAbortNack,
    ReadPropertyRequest,
    WritePropertyMultipleError,
    WritePropertyMultipleRequest,
    WritePropertyRequest,
)
from bacpypes3.basetypes import PropertyValue, WriteAccessSpecification
from bacpypes3.constructeddata import Any
from bacpypes3.pdu import LocalStation
from bacpypes3.primitivedata import CharacterString

from aiolobac import NotSent, Outcome
from tests.simulation import limits
from tests.simulation.checker import Promise, now

NETWORK, ROUTER_HOST, UDP_PORT = 2001, "192.0.2.1", 5000
VALVE, TEXT = ("analog-value", 1), "characterstring-value"

_QUEUEING = 60  # for turns of the token, which use up no timeout
_COAP_LONGEST = limits.COAP_TIMEOUT + limits.COAP_SEPARATE_RESPONSE + _QUEUEING
_BACNET_TIMEOUT = limits.APDU_TIMEOUT * limits.APDU_TRIES

PING = Promise(limits.PING_TIMEOUT, limits.PING_TIMEOUT + _QUEUEING, needs_spare_turns=True)
UDP = Promise(offline=10, longest=10 + _QUEUEING, needs_spare_turns=True)
COAP = Promise(limits.COAP_SEPARATE_RESPONSE, _COAP_LONGEST, late=limits.COAP_STALE)
COAP_GET = replace(COAP, repeats=2)  # with keys, it is made again in a new session
UPLOAD = replace(COAP, offline=inf, longest=2 * limits.ENDPOINT_TIMEOUT)
BACNET = Promise(
    _BACNET_TIMEOUT,
    limits.APDU_TRIES * limits.APDU_STRETCHED + _QUEUEING,
    late=limits.APDU_TIMEOUT,
    repeats=limits.APDU_TRIES,
    answer_lifetime=limits.APDU_TIMEOUT,
)
ROUTED_BACNET = replace(BACNET, forwarded=limits.MAX_WAIT, repeats=1, needs_spare_turns=True)


class Failed(Exception):
    """The request ended with an error response."""


EXPECTED_ERRORS = Failed, OSError, aiocoap.error.Error, ErrorRejectAbortNack


def kind(promise, weight):
    """Marks a client's method as one kind of request."""

    def mark(method):
        method.promise, method.weight = promise, weight
        return method

    return mark


class Client:
    def __init__(self, building, name, mac, rng):
        self.building, self.checker = building, building.checker
        self.name, self.mac, self.rng = name, mac, rng
        self.kinds = [name for name in dir(type(self)) if hasattr(getattr(self, name), "promise")]

    async def work(self):
        """Make requests at random for ever, and give some of them up."""
        rng, building = self.rng, self.building
        weights = [getattr(self, name).weight for name in self.kinds]
        async with asyncio.TaskGroup() as tasks:
            while True:
                await asyncio.sleep(rng.expovariate(1 / building.plan.think_time))
                await building.traffic.wait()
                if sum(request.client == self.name for request in self.checker.pending) < 6:
                    (name,) = rng.choices(self.kinds, weights)
                    give_up = rng.choice([None] * 6 + [0.01, 0.1, 1, 20])
                    target = rng.choice(building.devices)
                    tasks.create_task(self.ask(name, target, give_up and rng.uniform(0, give_up)))

    async def ask(self, name, target, give_up=None):
        method = getattr(self, name)
        request = self.checker.begin(name, method.promise, self.name, self.mac, target.mac)
        request.delay = self.rng.choice([0, 0, 0, 0.002, 0.05, 0.3, 1])
        try:
            async with asyncio.timeout(give_up) as timeout:
                await method(request, target)
        except asyncio.CancelledError:
            self.checker.end(request, "cancelled")
            raise
        except EXPECTED_ERRORS as error:
            outcome = "not sent" if isinstance(error, NotSent) else "failed"
            self.checker.end(request, "cancelled" if timeout.expired() else outcome, error)
        else:
            self.checker.end(request, "ok")


class Ipv6Client(Client):
    def __init__(self, building, name, mac, rng, node, coap):
        super().__init__(building, name, mac, rng)
        self.node, self.coap = node, coap

    def address_of(self, target):
        """On the LAN, what mDNS says. On the trunk, either of the device's addresses."""
        if self.mac is None:
            host = self.building.router.host
            if address := host and host.names.get(f"plant-{target.mac}"):
                return str(address)
            raise Failed(f"station {target.mac} has no name on the LAN")
        if target.address and self.rng.random() < 0.5:
            return str(target.address)
        return f"fe80::ff:fe00:{target.mac:x}"

    def uri_of(self, target, path):
        has_names = self.mac is not None and self.building.plan.coap != "create_context"
        by_name = has_names and self.rng.random() < 0.6
        return f"coap://{target.name if by_name else f'[{self.address_of(target)}]'}/{path}"

    @kind(PING, 1)
    async def ping(self, request, target):
        await self.node.ping(self.address_of(target), timeout=limits.PING_TIMEOUT)

    @kind(COAP, 3)
    async def coap_post(self, request, target):
        await self._exchange(request, POST, target, "command", request.mark)

    @kind(COAP_GET, 2)
    async def coap_get(self, request, target):
        await self._exchange(request, GET, target, f"reading?{request.number}")

    @kind(UPLOAD, 0.3)
    async def coap_upload(self, request, target):
        data = b"%06d" % request.number * self.rng.choice([200, 500, 1000])
        if self.building.plan.coap == "create_context" or self.rng.random() < 0.3:
            await self._exchange(request, POST, target, "file", data)
        else:
            response = await self.coap.upload(self.uri_of(target, "file"), data, method="POST")
            self.checker.answered(request, response.payload)

    async def _exchange(self, request, code, target, path, payload=b""):
        asked = self.coap.request(
            Message(code=code, uri=self.uri_of(target, path), payload=payload)
        )
        response = await getattr(asked, "response", asked)  # of aiocoap's context, or of ours
        if not response.code.is_successful():
            raise Failed(response.code)
        self.checker.answered(request, response.payload)


class TrunkClient(Ipv6Client):
    def __init__(self, building, name, mac, rng, node, coap, app):
        super().__init__(building, name, mac, rng, node, coap)
        self.app, self.socket = app, node.udp(on_error=lambda *_: None)

    @kind(UDP, 1)
    async def udp_values(self, request, target):
        """Several values of one point, of which only the newest matters."""
        address, seconds = (self.address_of(target), UDP_PORT), self.rng.uniform(5, 10)
        request.expires, messages = now() + seconds, []
        try:
            for value in range(self.rng.randint(1, 3)):
                data = request.mark + bytes([value])
                keywords = {"expires": request.expires - now(), "replace": request.number}
                messages.append(await self.socket.sendto(data, address, **keywords))
                await asyncio.sleep(self.rng.uniform(0, 0.05))
            outcomes = [await message.wait() for message in messages]
        finally:
            for message in messages:
                message.withdraw()
        if not any(message.may_have_left for message in messages):
            raise NotSent(outcomes)
        if outcomes[-1] is not Outcome.LEFT:
            raise Failed(outcomes)

    @kind(BACNET, 3)
    async def bacnet_write(self, request, target):
        await self.app.request(
            WritePropertyRequest(
                objectIdentifier=VALVE,
                propertyIdentifier="description",
                propertyValue=CharacterString(request.mark.decode()),
                destination=LocalStation(target.mac),
            )
        )
        self.checker.succeeded(request)

    @kind(BACNET, 1)
    async def bacnet_write_that_fails_part_way(self, request, target):
        value = PropertyValue(
            propertyIdentifier="description", value=Any(CharacterString(request.mark.decode()))
        )
        writes = [
            WriteAccessSpecification(objectIdentifier=each, listOfProperties=[value])
            for each in (VALVE, ("analog-value", 99))
        ]
        apdu = WritePropertyMultipleRequest(
            listOfWriteAccessSpecs=writes, destination=LocalStation(target.mac)
        )
        try:
            await self.app.request(apdu)
        except WritePropertyMultipleError:
            self.checker.succeeded(request)
        else:
            self.checker.fail("answer", f"{request}, wrote to an object that does not exist")

    @kind(BACNET, 3)
    async def bacnet_read(self, request, target):
        request.size = self.rng.choice([0, 0, 0, 1200])  # the long one comes in segments
        ack = await self._read(request.number, target)
        self.checker.answered(request, _text_of(ack))

    @kind(BACNET, 0.1)
    async def bacnet_read_after_many_cancelled(self, request, target):
        """A poller gives up a slow read, and then so many more that its invoke IDs come round."""
        slow = self.checker.begin("bacnet_read", BACNET, self.name, self.mac, target.mac)
        slow.delay, request.delay = 1, 1
        reading = self._read(slow.number, target)
        try:
            await asyncio.wait([reading], timeout=0.7)
        finally:
            _abandon(reading)
            self.checker.end(slow, "cancelled")
        for _ in range(255):
            _abandon(self._read(slow.number, target))
            await asyncio.sleep(0)
        ack = await self._read(request.number, target)
        self.checker.answered(request, _text_of(ack))

    def _read(self, number, target):
        return self.app.request(
            ReadPropertyRequest(
                objectIdentifier=(TEXT, number),
                propertyIdentifier="present-value",
                destination=LocalStation(target.mac),
            )
        )


def _text_of(ack):
    return str(ack.propertyValue.cast_out(CharacterString)).encode()


def _abandon(future):
    if not future.cancel() and not future.cancelled():
        future.exception()


class LanBacnetClient(Client):
    """Its messages are spelled out from the standard, and it never sends one twice."""

    ADDRESS = "192.0.2.2", 47808
    TIMEOUT = 10

    def __init__(self, building, rng):
        super().__init__(building, "a BACnet/IP client", None, rng)
        self._invoke_ids, self._waiting = count(), {}

    @kind(ROUTED_BACNET, 3)
    async def routed_write(self, request, target):
        service = bytes.fromhex("0f 0c00800001 191c 3e 750900") + request.mark + b"\x3f"
        answer = await self._exchange(target.mac, service, request)
        if answer[0] != 0x20:
            raise Failed(answer.hex())
        self.checker.succeeded(request)

    @kind(ROUTED_BACNET, 3)
    async def routed_read(self, request, target):
        service = b"\x0c\x0c" + (40 << 22 | request.number).to_bytes(4) + b"\x19\x55"
        answer = await self._exchange(target.mac, service, request)
        if answer[0] != 0x30:
            raise Failed(answer.hex())
        self.checker.answered(request, answer[14:-1])

    @kind(ROUTED_BACNET, 0.5)
    async def write_to_the_router(self, request, target):
        service = bytes.fromhex("10 0c02002328 1e 094d 2e 7400414243 2f 1f")
        answer = await self._exchange(None, service, request)
        self.checker.require(answer[0] == 0x50, "answer", f"{request}, got {answer.hex()}")

    async def _exchange(self, mac, service, request):
        request.expires = now()  # the router's wait counts from here, not from our timeout
        invoke_id = next(self._invoke_ids) % 256
        header = b"\x01\x04"
        if mac is not None:
            header = b"\x01\x24" + NETWORK.to_bytes(2) + bytes([1, mac, 255])
        npdu = header + bytes([0, 3, invoke_id]) + service
        self._waiting[mac, invoke_id] = answer = asyncio.get_running_loop().create_future()
        try:
            datagram = b"\x81\x0a" + (4 + len(npdu)).to_bytes(2) + npdu
            self.building.lan.send(datagram, self.ADDRESS, (ROUTER_HOST, 47808))
            return await asyncio.wait_for(answer, self.TIMEOUT)
        finally:
            del self._waiting[mac, invoke_id]

    def datagram_received(self, data, sender, destination):
        npdu = data[4:]
        if destination != self.ADDRESS or data[1] != 0x0A or npdu[1] & 0x80:
            return
        mac, apdu = (npdu[5], npdu[6:]) if npdu[1] & 0x08 else (None, npdu[2:])
        if (answer := self._waiting.get((mac, apdu[1]))) and not answer.done():
            answer.set_result(apdu)
