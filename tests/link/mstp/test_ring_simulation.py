import pytest

from aiolobac.mstp.station import Station
from tests.link.mstp.ring_simulation import simulate


# Seed 42 has two pollers that hear each other only as collisions. In 932 a station is given
# a frame while it closes.
@pytest.mark.parametrize("seed", [1, 3, 5, 7, 9, 11, 17, 26, 42, 50, 932])
async def test_the_ring_recovers_from_random_faults(seed):
    figures = await simulate(seed)  # it asserts the bounds and checks every delivery
    assert figures["whole"] > 0


async def test_a_ring_of_128_recovers():
    assert (await simulate(3, size=128))["stations"] >= 120


async def test_a_seed_gives_the_same_run_each_time():
    assert await simulate(7) == await simulate(7) != await simulate(8)


@pytest.mark.parametrize("seed", [3, 7, 26])
async def test_caching_tokens_changes_nothing(seed, monkeypatch):
    usual = await simulate(seed)
    monkeypatch.setattr(Station, "receive_cached_token", lambda *_: False)
    assert await simulate(seed) == pytest.approx(usual)
