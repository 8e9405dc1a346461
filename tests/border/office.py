"""A LAN of network namespaces around a bridge, with Debian's own daemons on its machines."""

import json
import sys
from contextlib import AsyncExitStack, asynccontextmanager
from itertools import count

from tests.support.namespace import open_namespace, wait_for_line

AVAHI = """
[server]
host-name={name}
enable-dbus=no
[publish]
disable-publishing={quiet}
"""
RADVD = """
interface eth0 {
    AdvSendAdvert on;
    AdvOtherConfigFlag on;
    prefix 2001:db8:1::/64 {};
};
"""
BROWSE = """
import sys, time
from zeroconf import IPVersion, ServiceBrowser, Zeroconf
def seen(zeroconf, service_type, name, state_change):
    info = None if state_change.name == "Removed" else zeroconf.get_service_info(service_type, name)
    details = [info.port, *info.parsed_addresses()] if info else []
    print(state_change.name, name, *details, flush=True)
zeroconf = Zeroconf([int(sys.argv[1])], ip_version=IPVersion.V6Only)
ServiceBrowser(zeroconf, "_coap._udp.local.", [seen])
time.sleep(300)
"""


class Office:
    def __init__(self, stack, switch, directory):
        self._stack, self.switch, self._directory = stack, switch, directory
        self._numbers = count(1)

    async def machine(self, *sysctls):
        """With `eth0` on the LAN, and no address or route but what it learns there."""
        machine = await self._stack.enter_async_context(open_namespace())
        machine.cable = f"port{next(self._numbers)}"
        await machine.run("mount", "-t", "tmpfs", "tmpfs", "/run")
        await self.plug(machine, *sysctls)
        return machine

    async def plug(self, machine, *sysctls):
        veth = "type", "veth", "peer", "name", "eth0", "netns", machine.pid
        await self.switch.run("ip", "link", "add", machine.cable, "up", "master", "lan", *veth)
        for setting in "eth0.router_solicitation_delay=0", *sysctls:
            await machine.run("sysctl", "-w", f"net.ipv6.conf.{setting}")
        await machine.run("ip", "link", "set", "eth0", "up")

    async def client(self, name=None):
        """A machine that resolves `.local` with avahi and libnss-mdns, and may have a name."""
        machine = await self.machine("eth0.accept_ra_rt_info_max_plen=64")
        nsswitch = self._file("passwd: files\ngroup: files\nhosts: files mdns_minimal\n")
        await machine.run("mount", "--bind", nsswitch, "/etc/nsswitch.conf")
        config = self._file(AVAHI.format(name=name or "client", quiet="no" if name else "yes"))
        options = "--no-drop-root", "--no-chroot", "--no-rlimits"
        avahi = await machine.start("avahi-daemon", "-f", config, *options)
        await wait_for_line(avahi, "Network interface enumeration completed")
        return machine

    async def start_radvd(self, machine):
        await machine.retry("ip", "-6", "address", "show", "eth0", "-tentative", until="fe80")
        options = "--nodaemon", "--logmethod=stderr", "--pidfile=/run/radvd.pid"
        radvd = await machine.start("radvd", "--config", self._file(RADVD), *options)
        await wait_for_line(radvd, "started")

    def _file(self, text):
        path = self._directory / f"file{next(self._numbers)}"
        path.write_text(text)
        return path


async def browse_coap(machine):
    """A process that prints the `_coap._udp` services as they come and go."""
    await machine.retry("ip", "-6", "address", "show", "eth0", "-tentative", until="global")
    (link,) = json.loads(await machine.run("ip", "-json", "link", "show", "eth0"))
    return await machine.start(sys.executable, "-c", BROWSE, link["ifindex"])


@asynccontextmanager
async def open_office(directory):
    async with AsyncExitStack() as stack:
        switch = await stack.enter_async_context(open_namespace())
        await switch.run("sysctl", "-w", "net.ipv6.conf.default.disable_ipv6=1")
        await switch.run("ip", "link", "add", "lan", "up", "type", "bridge", "mcast_snooping", 0)
        yield Office(stack, switch, directory)
