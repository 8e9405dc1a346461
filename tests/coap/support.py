"""Resources and verbs that the CoAP tests share."""

import asyncio
import json
from random import Random

import pytest
from aiocoap import GET, Message, resource
from aiocoap.credentials import CredentialsMap

SERVER = "coap://[fe80::ff:fe00:2]"
GROUP = "coap://[ff02::fd]"
LARGE = Random(0).randbytes(3000)
UPLOAD = 1400
QUIET = {"router_discovery": False}


class Store(resource.ObservableResource):
    rt = "store"

    def __init__(self, content=b"hello"):
        super().__init__()
        self.content, self.requests = content, []

    def set(self, content):
        self.content = content
        self.updated_state()

    async def render_get(self, request):
        self.requests.append(request)
        return Message(payload=self.content)

    async def render_put(self, request):
        self.set(request.payload)
        return Message()


def site_of(**resources):
    site = resource.Site()
    for name, each in resources.items():
        site.add_resource([name], each)
    listing = resource.WKCResource(site.get_resources_as_linkheader, impl_info=None)
    site.add_resource([".well-known", "core"], listing)
    return site


async def get(client, uri, **options):
    return await client.request(Message(code=GET, uri=uri, **options)).response


def protect(site, directory):
    """The site behind OSCORE, and the security context that a client needs for it."""
    pytest.importorskip("lakers")  # the newest Python may have no wheel of it
    from aiocoap import oscore
    from aiocoap.oscore_sitewrapper import OscoreSiteWrapper

    def security(sender, recipient):
        (directory / sender).mkdir()
        keys = {
            "sender-id_ascii": sender,
            "recipient-id_ascii": recipient,
            "secret_ascii": "k" * 16,
        }
        (directory / sender / "settings.json").write_text(json.dumps(keys))
        return oscore.FilesystemSecurityContext(str(directory / sender))

    credentials = CredentialsMap({":client": security("s", "c")})
    return OscoreSiteWrapper(site, credentials), security("c", "s")


def messages(frames, source):
    """The CoAP messages among a station's frames, which must be link-local and whole."""
    found = []
    for _, frame in frames:
        if frame.source == source and len(frame.data) < UPLOAD:
            ports = 2 + (frame.destination == 255)  # after IPHC, and a group's last octet
            found.append(Message.decode(frame.data[ports + 7 :]))
    return found


def upload(node, to, stack):
    """Keep the node's queue full of large datagrams until the test ends."""

    async def run():
        async with node.udp() as sock, to.udp() as sink:
            while True:
                await sock.sendto(bytes(UPLOAD), (to.link_local, sink.port))

    async def stop():
        task.cancel()
        await asyncio.wait([task])

    task = asyncio.create_task(run())
    stack.push_async_callback(stop)
