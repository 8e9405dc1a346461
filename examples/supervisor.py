"""Finds the thermostats on a link, and prints the temperature of each.

python supervisor.py /dev/ttyUSB0 mac=1 baud=38400
python supervisor.py zep://127.0.0.1 short_address=1
"""

import asyncio
import json
import sys

from aiocoap import GET, Message

from aiolobac import open_lobac
from aiolobac.coap import create_context, discover


async def main(port, **settings):
    async with open_lobac(port, **settings) as node:
        context = await create_context(node)
        try:
            # Nothing acknowledges a multicast, and the devices may still be joining the ring.
            while not (links := await discover(context, "rt=temperature")):
                print("No thermostat has answered yet", file=sys.stderr)
            for link in links:
                response = await context.request(Message(code=GET, uri=link.href)).response_raising
                (record,) = json.loads(response.payload)
                print(link.href, record["v"], record["u"])
        finally:
            await context.shutdown()


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    asyncio.run(main(sys.argv[1], **dict(pair.split("=", 1) for pair in sys.argv[2:])))
