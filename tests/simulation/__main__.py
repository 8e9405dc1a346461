"""`make simulate`: runs seeds for a time, or repeats one and prints all that happens in it."""

import argparse
import os
import sys
import time
import traceback
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, ProcessPoolExecutor, wait
from itertools import count

from tests.simulation.building import Plan, simulate
from tests.simulation.checker import Violation


def run_seed(seed, trace=None):
    """A line to print, and the requests by outcome. None for those means that the seed failed."""
    start = time.process_time()
    try:
        summary = simulate(seed, trace)
    except Exception as error:
        cause = str(error) if isinstance(error, Violation) else traceback.format_exc()
        repeat = f"Repeat it with: make simulate SEED={seed}"
        return f"seed {seed} FAILED: {Plan.choose(seed)}\n  {cause}\n  {repeat}", None
    cost = f"{summary.frames} frames in {time.process_time() - start:.1f} s"
    line = f"seed {seed} ({summary.digest}, {cost}): {Plan.choose(seed)}"
    return line, summary.outcomes


def run_many(first, seconds, jobs):
    seeds, end, results = count(first), time.monotonic() + seconds, []
    with ProcessPoolExecutor(jobs) as pool:
        running = {pool.submit(run_seed, next(seeds)) for _ in range(jobs)}
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            for future in done:
                line, requests = future.result()
                print(line, flush=True)
                results.append(requests)
                if time.monotonic() < end:
                    running.add(pool.submit(run_seed, next(seeds)))
    failed, requests = results.count(None), sum(filter(None, results), Counter())
    print(f"Seeds {first} to {first + len(results) - 1}: {failed} of {len(results)} failed.")
    print("Requests:", ", ".join(f"{number} {name}" for name, number in requests.most_common()))
    return failed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seed", type=int, help="repeat this seed")
    parser.add_argument("--first", type=int, default=0, help="the first seed of many")
    parser.add_argument("--seconds", type=float, default=60, help="start no seed after this")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="seeds at a time")
    options = parser.parse_args()
    if options.seed is None:
        return run_many(options.first, options.seconds, options.jobs) > 0
    line, requests = run_seed(options.seed, print)
    print(line)
    return requests is None


if __name__ == "__main__":
    sys.exit(main())
