"""Fixed seeds of `make simulate`, which take about a minute together."""

import os
import re
import subprocess
import sys

import pytest

from aiolobac.mstp.timing import BAUD_RATES
from tests.simulation.building import Plan, simulate
from tests.simulation.faults import FAULTS
from tests.support.needs import PROJECT

SEEDS = [0, 1, *range(3, 15), 16, 17, 19, 25]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_rule_holds(seed):
    """If this fails, `make simulate SEED=N` prints all that happened."""
    if Plan.choose(seed).coap == "keys":
        pytest.importorskip("lakers")  # the newest Python may have no wheel of it
    assert simulate(seed).outcomes["ok"] >= 10


def test_these_seeds_have_every_fault_and_rate():
    plans = [Plan.choose(seed) for seed in SEEDS]
    assert {name for plan in plans for name, _, _ in plan.faults} == set(FAULTS)
    assert {plan.baud for plan in plans} == set(BAUD_RATES)
    assert {plan.coap for plan in plans} == {"create_context", "open_coap", "keys"}


def test_a_seed_repeats_exactly_in_another_process():
    pytest.importorskip("lakers")
    seed = 3
    assert Plan.choose(seed).coap == "keys"
    command = [sys.executable, "-m", "tests.simulation", "--seed", str(seed)]
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    printed = subprocess.check_output(command, cwd=PROJECT, env=environment, text=True)
    trace = []
    digest = simulate(seed, trace.append).digest
    assert printed.splitlines()[:-1] == trace
    assert re.search(rf"^seed {seed} \({digest}", printed, re.MULTILINE)
