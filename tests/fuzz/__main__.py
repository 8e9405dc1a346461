"""Runs fuzz harnesses under atheris: `python -m tests.fuzz NAME|all SECONDS`.

A harness is a module `fuzz_NAME` with `check(data)` and `seeds()`. Its corpus and any input
that fails are kept under fuzz-corpus/NAME.
"""

import importlib
import subprocess
import sys
from pathlib import Path

import atheris

NAMES = sorted(path.stem.removeprefix("fuzz_") for path in Path(__file__).parent.glob("fuzz_*.py"))


def fuzz(name, seconds):
    with atheris.instrument_imports(include=["aiolobac", "aiolobac_transports", "aiolobac_apps"]):
        harness = importlib.import_module(f"tests.fuzz.fuzz_{name}")
    corpus = Path("fuzz-corpus", name)
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(harness.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    options = [f"-max_total_time={seconds}", f"-artifact_prefix={corpus}/", "-max_len=4096"]
    atheris.Setup([sys.argv[0], str(corpus), *options, "-timeout=20"], harness.check)
    atheris.Fuzz()


if __name__ == "__main__":
    chosen, seconds = sys.argv[1:]
    if chosen != "all":
        fuzz(chosen, seconds)
    for name in NAMES:  # atheris never returns, so each gets a process
        subprocess.run([sys.executable, "-m", "tests.fuzz", name, seconds], check=True)
