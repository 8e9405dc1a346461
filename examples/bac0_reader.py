"""Has BAC0 find the devices on a trunk, and print their points.

python bac0_reader.py /dev/ttyUSB0 192.0.2.1/24 mac=1 baud=38400

BAC0 always opens BACnet/IP, here on that address of this host. With the trunk as its second link
it routes between the two, so choose network numbers that the site does not use for anything else.
"""

import asyncio
import sys

import BAC0

from aiolobac import open_lobac
from aiolobac.bacnet import bind

LAN, TRUNK = 1, 2001


async def main(port, ip, **settings):
    BAC0.log_level("silence")
    async with open_lobac(port, **settings) as node, BAC0.start(ip=ip) as bacnet:
        bind(bacnet.this_application.app, node, network=TRUNK, other_network=LAN)
        await node.wait_joined()
        for i_am in await bacnet.who_is(f"{TRUNK}:*"):
            address, number = str(i_am.pduSource), i_am.iAmDeviceIdentifier[1]
            print(address, await bacnet.read(f"{address} device {number} objectName"))
            device = await BAC0.device(address, number, bacnet, poll=0)
            for point in device.points:
                print(f"  {point.properties.name} = {await point.value}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    asyncio.run(main(*sys.argv[1:3], **dict(pair.split("=", 1) for pair in sys.argv[3:])))
