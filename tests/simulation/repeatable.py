"""Takes chance out of the libraries under us, so that a seed repeats exactly."""

import asyncio
import random
from collections import defaultdict
from contextlib import contextmanager
from itertools import count
from unittest.mock import patch

from aiocoap.oscore import SecurityContextUtils


def number_tasks():
    """Task groups keep their tasks in sets, whose order would depend on addresses in memory."""
    numbers = count()

    class Task(asyncio.Task):
        def __init__(self, loop, coroutine, **keywords):
            self._number = next(numbers)
            super().__init__(coroutine, loop=loop, **keywords)

        def __hash__(self):
            return self._number

    asyncio.get_running_loop().set_task_factory(Task)


@contextmanager
def seeded_randomness(seed):
    rng, state = random.Random(f"system {seed}"), random.getstate()
    derive_keys, stand_ins = (
        SecurityContextUtils.derive_keys,
        defaultdict(lambda: rng.randbytes(16)),
    )

    # EDHOC's random numbers are drawn in Rust. The ciphertext would vary, and with it the length
    # of a COBS frame. So each secret is exchanged for a seeded one: equal secrets stay equal.
    def derive_seeded_keys(context, salt, secret):
        derive_keys(context, b"", stand_ins[bytes(salt), bytes(secret)])

    random.seed(seed)
    try:
        with (
            patch("random._urandom", rng.randbytes),  # behind `secrets` and `SystemRandom`
            patch.object(SecurityContextUtils, "derive_keys", derive_seeded_keys),
        ):
            yield
    finally:
        random.setstate(state)
