"""Time the commands beside an earlier commit's, in turns, and score what each tunes."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jilc

ROOT = Path(__file__).parents[1]
SEEDS = range(3)


def seconds(code: Path, folder: Path, line: str) -> float:
    """`folder` is where the command works, and where its cache is."""
    folder.mkdir(exist_ok=True)
    environment = os.environ | {"PYTHONPATH": str(code), "JILC_CACHE_DIR": str(folder / "cache")}
    command, start = [sys.executable, "-m", "jilc", *line.split()], time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def measured(code: Path, folder: Path, seed: int, anneal: bool) -> dict[str, float]:
    found = {"jilc --help": seconds(code, folder, "--help")}
    found["jilc tune, cold"] = seconds(code, folder, f"tune --seed {seed}" + " --anneal" * anneal)
    # The earlier commit may have no cache, but is run twice all the same.
    found["jilc tune, warm"] = seconds(code, folder, f"tune --seed {seed}" + " --anneal" * anneal)
    reference = jilc.examples.paper().reference
    np.save(folder / "reference.npy", reference)
    seconds(code, folder, "rig start rig --learner jilc-out/learner.json --reference reference.npy")
    tells = []
    for share in (0.1, 0.2, 0.3, 0.4):
        np.save(folder / "log.npy", share * reference)
        tells.append(seconds(code, folder, "rig tell rig log.npy"))
    return found | {"jilc rig tell, the first": tells[0], "jilc rig tell, later": float(np.median(tells[1:]))}


def score(folder: Path) -> float:
    learner, noise = jilc.load(folder / "jilc-out/learner.json"), jilc.examples.disturbance("paper")
    return jilc.study(jilc.examples.paper(), learner, 50, noise, 4096, seed=1000).score().value


if __name__ == "__main__":
    jilc.configure()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="c09d8e2")
    parser.add_argument("--anneal", action="store_true", help="tune with --anneal")
    archive = subprocess.check_output(
        ["git", "archive", (asked := parser.parse_args()).commit, "jilc"], cwd=ROOT
    )
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        subprocess.run(["tar", "-x", "-C", work], input=archive, check=True)
        codes = {"then": work, "now": ROOT}
        for code in codes.values():  # Python's own compilation is no part of either.
            subprocess.run([sys.executable, "-m", "compileall", "-q", code / "jilc"], check=True)
        rounds = [
            [measured(code, work / f"{n}{seed}", seed, asked.anneal) for n, code in codes.items()]
            for seed in SEEDS
        ]
        for job in rounds[0][0]:
            then, now = np.median([[side[job] for side in pair] for pair in rounds], axis=0)
            print(f"{job:26} then {then:6.2f} s  now {now:6.2f} s  ratio {now / then:.2f}")
        for name in codes:
            print(f"scores {name}:", *(f"{score(work / f'{name}{seed}'):.4f}" for seed in SEEDS))
