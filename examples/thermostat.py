"""A CoAP device with an observable temperature and a setpoint, in SenML JSON.

python thermostat.py /dev/ttyUSB0 keys=keys/room-4 mac=4 baud=38400
python thermostat.py zep://127.0.0.1?hub keys=keys/room-4 short_address=4

docs/tutorial.md shows how to make the keys. Without them, anyone can change the setpoint.
"""

import asyncio
import json
import sys
from contextlib import suppress

from aiocoap import Message, error, resource

from aiolobac import open_lobac
from aiolobac.coap import caller, open_coap

SENML_JSON = 110


class Celsius(resource.ObservableResource):
    ct = SENML_JSON

    def __init__(self, name, value):
        super().__init__()
        self.rt, self.value = name, value

    def set(self, value):
        if value != self.value:
            self.value = value
            self.updated_state()

    async def render_get(self, request):
        pack = [{"n": self.rt, "u": "Cel", "v": self.value}]
        return Message(payload=json.dumps(pack).encode(), content_format=SENML_JSON)


class Setpoint(Celsius):
    async def render_put(self, request):
        with suppress(ValueError, LookupError, TypeError):
            if 5 <= (value := json.loads(request.payload)[0]["v"]) <= 35:
                print(f"{caller(request) or 'Someone without a key'} has chosen {value} Cel")
                self.set(value)
                return Message()
        raise error.BadRequest('send [{"v": N}], with N from 5 to 35')


async def heat(temperature, setpoint):
    while True:  # A real device would read its sensor and drive its valve here.
        await asyncio.sleep(2)
        step = max(-0.1, min(0.1, setpoint.value - temperature.value))
        temperature.set(round(temperature.value + step, 1))


async def main(port, keys=None, **settings):
    temperature, setpoint = Celsius("temperature", 18.0), Setpoint("setpoint", 21.0)
    resources = {"/temperature": temperature, "/setpoint": setpoint}
    async with (
        open_lobac(port, **settings) as node,
        open_coap(node, resources, keys=keys) as coap,
        asyncio.TaskGroup() as tasks,
    ):
        tasks.create_task(heat(temperature, setpoint))
        await coap.serve_forever()


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with suppress(KeyboardInterrupt):
        asyncio.run(main(sys.argv[1], **dict(pair.split("=", 1) for pair in sys.argv[2:])))
