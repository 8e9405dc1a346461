"""A sound trunk of 32 busy stations. `python -m tests.analysis.healthy 0 100` tries many seeds."""

import asyncio
import sys
from contextlib import AsyncExitStack, suppress
from itertools import count
from random import Random

from aiolobac import open_lobac
from aiolobac.analysis.findings import diagnose
from aiolobac.analysis.survey import Survey
from aiolobac.link.mstp.listener import Listener
from aiolobac.mstp.timing import BAUD_RATES
from aiolobac.settings.model import Settings
from aiolobac.testing import LoopbackBus, virtual_time
from tests.analysis.trunks import ALL, DATA, REQUEST, WHO_IS, ack, i_am, read

STATIONS, BEHIND_ROUTER = 32, 40


async def serve(node, frames, rng, is_router):
    """A device, which now and then needs so long that its reply is postponed."""
    async for frame in frames:
        if frame.data == WHO_IS:
            await frames.send(DATA, ALL, i_am(1000 + node.mac))
            for n in range(BEHIND_ROUTER * is_router):
                await frames.send(DATA, ALL, i_am(5000 + n, source=(7, bytes([n]))))
        elif frame.frame_type == REQUEST:
            await asyncio.sleep(rng.choice([0.001, 0.01, 0.03, 0.2, 0.4]))
            await frames.reply(frame, DATA, ack(frame.data[4]))


async def supervise(frames, macs, rng, pause):
    for n in count():
        if n % 100 == 0:
            await frames.send(DATA, ALL, WHO_IS)
        await frames.send(REQUEST, rng.choice(macs), read(n % 256))
        await asyncio.sleep(pause * rng.random())


async def upload(sender, receiver, pause):
    async with sender.udp() as sock, receiver.udp(9):
        while True:
            await sock.sendto(bytes(1200), (receiver.link_local, 9))
            await asyncio.sleep(pause)


async def survey_a_healthy_trunk(seed, octets=25_000):
    """The seed chooses the rate, the addresses, the adapters, the traffic, and what we know."""
    rng, baud = Random(seed), BAUD_RATES[seed % len(BAUD_RATES)]
    bus = LoopbackBus(baud, seed=seed, latency=rng.choice([0, 0, 0.001, 0.002]))
    top = rng.choice([STATIONS, 40, 127])
    macs = sorted(rng.sample(range(top + 1), STATIONS))
    rotation = STATIONS * 120 / baud
    async with AsyncExitStack() as stack:
        nodes = []
        for mac in macs:
            settings = {"max_master": top, "max_info_frames": rng.choice([1, 1, 4]), "linger": 0}
            if mac == macs[0]:
                settings["router"] = "fd00:b::/64"
            nodes.append(await stack.enter_async_context(open_lobac(bus, mac=mac, **settings)))
        for node in nodes:
            await node.wait_joined()
        await asyncio.sleep(rng.random() * rotation)

        listener = Listener(bus, Settings.parse({"baud": baud}))
        await stack.enter_async_context(listener.opened())
        survey = Survey(rng.choice([baud, baud, None]))

        def hear(time, frame):
            survey.count_noise(listener.noise)
            survey.add(time, frame)

        endpoints = [node.frames(REQUEST, DATA) for node in nodes]
        jobs = [
            listener.deliver(hear),
            supervise(endpoints[1], macs[2:], rng, 8 * rotation),
            upload(nodes[2], nodes[3], 8 * rotation),
            *(serve(n, e, rng, n is nodes[4]) for n, e in zip(nodes, endpoints, strict=True)),
        ]
        tasks = [asyncio.create_task(job) for job in jobs]
        while survey.octets < octets and not any(task.done() for task in tasks):
            await asyncio.sleep(0.1)
        for task in tasks:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task
    return macs, survey


async def main(seeds):
    faulty = 0
    for seed in seeds:
        with virtual_time():
            macs, survey = await survey_a_healthy_trunk(seed)
        faults = [finding.seen for finding in diagnose(survey) if finding.severity == "fault"]
        faulty += bool(faults) or survey.ring != macs
        print(seed, f"{survey.duration:.0f} s, {len(survey.ring)} in the ring", *faults, flush=True)
    return faulty


if __name__ == "__main__":
    sys.exit(asyncio.run(main(range(*map(int, sys.argv[1:])))))
