"""Follows the temperature of every thermostat on a link, also of those that come later.

python supervisor.py /dev/ttyUSB0 keys=keys/boss mac=1 baud=38400
python supervisor.py zep://127.0.0.1 keys=keys/boss short_address=1
"""

import asyncio
import json
import sys
from contextlib import suppress

from aiolobac import open_lobac
from aiolobac.coap import open_coap


async def main(port, keys=None, **settings):
    async with open_lobac(port, **settings) as node, open_coap(node, keys=keys) as coap:
        # Like `serve_forever`, this goes on until the node fails, and then raises the reason.
        async for update in coap.watch("rt=temperature"):
            if update.online:
                (record,) = json.loads(update.payload)
                print(update.name, record["v"], record["u"], flush=True)
            else:
                print(update.name, "is offline:", update.error, flush=True)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    with suppress(KeyboardInterrupt):
        asyncio.run(main(sys.argv[1], **dict(pair.split("=", 1) for pair in sys.argv[2:])))
