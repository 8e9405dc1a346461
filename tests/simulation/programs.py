"""What runs on the stations, written as the manual tells users to write it."""

import asyncio
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass
from random import Random

from aiocoap import Message, resource
from bacpypes3.apdu import ReadPropertyACK
from bacpypes3.app import Application
from bacpypes3.local.analog import AnalogValueObject
from bacpypes3.local.device import DeviceObject
from bacpypes3.primitivedata import CharacterString

from aiolobac import AddressConflictError, LinkError, Node, attach, open_lobac
from aiolobac.bacnet import bind
from aiolobac.coap import caller, create_context, open_coap
from aiolobac.link.transport import Connector
from aiolobac.testing import Program
from tests.border.simulated_host import simulated_border
from tests.simulation.checker import EXACT, MARK, now
from tests.simulation.clients import NETWORK, ROUTER_HOST, UDP_PORT, VALVE, TrunkClient
from tests.simulation.watching import Temperature, Watch

PREFIX = "fd00:b::/64"
RESTART_DELAY = 5


async def start_coap(building, stack, node, name, site=None):
    """In the way that the plan has chosen."""
    if building.plan.coap == "create_context":
        context = await create_context(node, site)
        stack.push_async_callback(context.shutdown)
        return context
    return await stack.enter_async_context(
        open_coap(node, site, name=name, keys=building.keys.get(name))
    )


async def _until_node_ends(work, *arguments):
    """So that only `serve_forever` tells a device of that, as in a pure CoAP server."""
    with suppress(LinkError):
        await work(*arguments)


class Adapter(Connector):
    """A USB adapter, which can be unplugged."""

    def __init__(self, bus):
        self._bus, self._port, self.plugged_in = bus, None, True

    async def connect(self, request, protocol):
        if not self.plugged_in:
            raise FileNotFoundError("the adapter is unplugged")
        self._port = await self._bus.connect(request, protocol)
        return self._port

    def unplug(self):
        self.plugged_in = False
        self._port.abort()


@dataclass
class Board:
    secret: bytes
    adapter: Adapter
    program: Program = None
    node: Node = None


class Stopped(Exception):
    """The service manager has told the program to end."""


class Station:
    """The board at one MAC address. Its program starts again if it fails, as under systemd."""

    def __init__(self, building, mac):
        self.building, self.checker, self.mac = building, building.checker, mac
        self.name, self.max_master = f"station-{mac}", building.plan.max_master
        self.stop = asyncio.Event()
        self.busy = asyncio.Lock()
        """Held by a fault that starts or stops the program."""
        self.address = None
        """What a name server would say, which is out of date for a while after a swap."""
        self.swap_board()

    def swap_board(self):
        """The new board is switched off. It has another key, and so gets another address."""
        board = Board(self.building.rng.randbytes(16), Adapter(self.building.bus))
        self.board, board.program = board, Program(self._supervise, board)

    @property
    def program(self):
        return self.board.program

    async def _supervise(self, board):
        while True:
            try:
                await self._run(board)
            except* Stopped:
                pass
            except* AddressConflictError:
                self.checker.require(
                    self.mac in self.building.doubled,
                    "crash",
                    f"{self.mac} sees a twin that is not there",
                )
            except* Exception as errors:
                if board.program.running:
                    self.building.crashed(errors)
                raise
            await asyncio.sleep(RESTART_DELAY)

    async def _run(self, board):
        building = self.building
        self.rng = Random(building.rng.getrandbits(64))
        settings = {"max_master": self.max_master, "secret": board.secret, **self.settings()}
        async with open_lobac(board.adapter, mac=self.mac, **settings) as node:
            board.node, self.checker.nodes[node] = node, now()
            try:
                async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
                    await self.start(board, node, stack, tasks)
                    tasks.create_task(self._stop_when_told())
                    await node.serve_forever()
            finally:
                board.node = None
                del self.checker.nodes[node]

    async def _stop_when_told(self):
        await self.stop.wait()
        self.stop.clear()
        raise Stopped

    def settings(self):
        return {"max_info_frames": self.rng.choice([1, 1, 3])}

    def open_bacnet(self, node, stack, kind=Application, objects=(), **binding):
        unit = DeviceObject(objectIdentifier=("device", self.mac), objectName=f"unit {self.mac}")
        app = stack.enter_context(closing(kind.from_object_list([unit, *objects])))
        bind(app, node, **binding)
        return app


class Device(Station):
    """Serves CoAP, BACnet and plain UDP."""

    async def start(self, board, node, stack, tasks):
        site, run = resource.Site(), object()

        async def carry_out(number, coap_request=None):
            is_secure = coap_request and self.building.keys
            # A session ends with its server, so with keys even a restart repeats nothing.
            request = self.checker.carried_out(number, self.mac, None if is_secure else run)
            if is_secure and (name := caller(coap_request)) != request.client:
                self.checker.fail("answer", f"{request}, seems to come from {name}")
            if request.delay:
                await asyncio.sleep(request.delay)
            return request.answer_from(self.mac)

        for path in "command", "reading", "file":
            site.add_resource([path], CoapResource(carry_out, self.checker))
        temperature = stack.enter_context(closing(Temperature(self.building, self)))
        site.add_resource(["temperature"], temperature)
        tasks.create_task(temperature.vary(self.rng))
        await start_coap(self.building, stack, node, self.name, site)
        valve = Valve(objectIdentifier=VALVE, objectName="valve", presentValue=0.0, description="")
        self.open_bacnet(node, stack, BacnetServer, [valve]).carry_out = carry_out
        tasks.create_task(_until_node_ends(self._take_values, node.udp(UDP_PORT)))
        tasks.create_task(_until_node_ends(self._publish_address, board, node))

    async def _publish_address(self, board, node):
        address = await node.wait_address()
        if board is self.board:
            self.address = address

    async def _take_values(self, sock):
        newest = {}
        async for datagram in sock:
            request, value = self.checker.requests[int(datagram.data[1:7])], datagram.data[-1]
            self.checker.require(request.target == self.mac, "answer", f"{request}, went astray")
            is_dated = datagram.received_at <= request.copies[-1] + EXACT
            self.checker.require(is_dated, "late", f"{request}, seems newer than it is")
            # Only on the direct way: a Redirect lets a later packet overtake one at the router.
            if datagram.destination[0].startswith("fe80"):
                in_order = value > newest.get(request, -1)
                self.checker.require(
                    in_order, "once", f"{request}: value {value} came late or twice"
                )
            newest[request] = value


class CoapResource(resource.Resource):
    def __init__(self, carry_out, checker):
        super().__init__()
        self.carry_out, self.checker = carry_out, checker

    async def render_get(self, request):
        return Message(payload=await self.carry_out(int(request.opt.uri_query[0]), request))

    async def render_post(self, request):
        data = request.payload
        if mark := MARK.fullmatch(data):
            return Message(payload=await self.carry_out(int(mark[1]), request))
        whole = len(data) in (1200, 3000, 6000) and data == data[:6] * (len(data) // 6)
        self.checker.require(whole, "answer", f"an upload of {len(data)} octets is damaged")
        return Message(payload=await self.carry_out(int(data[:6]), request))


class Valve(AnalogValueObject):
    async def write_property(self, name, value, *_):
        await self._app.carry_out(int(value[1:7]))


class BacnetServer(Application):
    """Has a text for each request, whose number is the object's."""

    carry_out = None

    async def do_ReadPropertyRequest(self, apdu):  # noqa: N802
        answer = await self.carry_out(apdu.objectIdentifier[1])
        await self.response(
            ReadPropertyACK(
                objectIdentifier=apdu.objectIdentifier,
                propertyIdentifier=apdu.propertyIdentifier,
                propertyValue=CharacterString(answer.decode()),
                context=apdu,
            )
        )


class Supervisor(Station):
    """Makes requests. Some have a second program, which is attached to the first one's node."""

    def __init__(self, building, mac):
        super().__init__(building, mac)
        self.has_attached = building.rng.random() < 0.4
        self.names = [self.name, f"{self.name}-attached"][: 1 + self.has_attached]
        self.attached = Program(self._run_attached)
        self.clients = {}

    def settings(self):
        return super().settings() | ({"control": self._control} if self.has_attached else {})

    @property
    def _control(self):
        return self.building.directory / self.name

    async def start(self, board, node, stack, tasks):
        coap = await self._start_client(self.name, node, stack, tasks)
        if self.building.plan.coap != "create_context" and self is self.building.supervisors[0]:
            tasks.create_task(Watch(self.building, node).run(coap.watch("rt=temperature")))
        if self.has_attached:
            await stack.enter_async_context(self.attached)

    async def _start_client(self, name, node, stack, tasks, **binding):
        coap = await start_coap(self.building, stack, node, name)
        app, rng = self.open_bacnet(node, stack, **binding), Random(self.rng.getrandbits(64))
        self.clients[name] = TrunkClient(self.building, name, self.mac, rng, node, coap, app)
        tasks.create_task(self.clients[name].work())
        return coap

    async def _run_attached(self):
        try:
            async with (
                attach(self._control) as node,
                AsyncExitStack() as stack,
                asyncio.TaskGroup() as tasks,
            ):
                await self._start_client(self.names[1], node, stack, tasks, client_only=True)
                await node.serve_forever()
        except* Exception as errors:
            if self.program.running and self.attached.running:
                self.building.crashed(errors)


class Router(Station):
    """The border router and the BACnet/IP router, in one program."""

    node = host = None

    def settings(self):
        return {"router": PREFIX, "max_info_frames": self.rng.choice([1, 5])}

    async def start(self, board, node, stack, tasks):
        self.node, self.host = node, await stack.enter_async_context(simulated_border(node))
        self.host.tunnel = self.building.to_office
        stack.callback(setattr, self, "host", None)
        router = self.building.lan.open_router(
            {NETWORK: node}, device=9000, ip=f"{ROUTER_HOST}/24", ip_network=1
        )
        await stack.enter_async_context(router)
