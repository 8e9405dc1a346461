"""Keeps the fuzz harnesses working between long runs."""

import importlib
from pathlib import Path
from random import Random

import pytest


@pytest.mark.parametrize("name", sorted(p.stem for p in Path(__file__).parent.glob("fuzz_*.py")))
def test_a_harness_passes_its_seeds_and_their_mutations(name):
    if name == "fuzz_lan":
        pytest.importorskip("pyroute2")  # only for Linux
    harness = importlib.import_module(f"tests.fuzz.{name}")
    seeds, rng = harness.seeds(), Random(0)
    assert seeds
    for seed in seeds:
        harness.check(seed)
    for _ in range(200):
        mutant = bytearray(rng.choice(seeds) or b"\0")
        mutant[rng.randrange(len(mutant))] = rng.randrange(256)
        harness.check(bytes(mutant))
