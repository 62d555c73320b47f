"""Kill `jilc rig tell` at random moments, 100 times, and check that no trial is lost or doubled.

A quarter of the kills fall anywhere in the command. The rest fall in the milliseconds during which it writes.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import jilc
from jilc.cli.main import run
from jilc.signals import write_signals

KILLS = 100
INPUT = Path("rig/input.csv")


def tell(delay: float, after_first_write: bool) -> bool:
    """Whether the command was killed before it ended."""
    command = [sys.executable, "-m", "jilc", "rig", "tell", "rig", "log.csv"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    while after_first_write and INPUT.exists() and process.poll() is None:
        time.sleep(1e-4)
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(delay)
    process.kill()
    return process.wait() != 0


def main() -> None:
    jilc.configure()
    problem, rng, seen = jilc.examples.smooth(), np.random.default_rng(0), Counter[str]()
    twin = jilc.Rig(jilc.AdaptiveILC(), problem.reference)
    twin.save("rig/rig.json")
    whole = 60.0
    while seen.total() < KILLS:
        with contextlib.redirect_stdout(None):
            assert run(["rig", "ask", "rig"]) == 0
        np.testing.assert_array_equal(jilc.read_signal(INPUT), twin.ask())
        y = jilc.respond(problem, twin.ask()) + rng.normal(0, 0.01, 51)
        write_signals("log.csv", {"y": y})
        twin.tell(y)
        start, aimed = time.perf_counter(), len(twin.trials) % 4 != 1
        killed = tell(
            rng.uniform(0, 0.004 + 2e-4 * len(twin.trials)) if aimed else rng.uniform(0, whole), aimed
        )
        whole = time.perf_counter() - start if aimed or not killed else whole
        stored = jilc.Rig.load("rig")
        kept = len(stored.trials) == len(twin.trials)
        assert kept or (killed and len(stored.trials) == len(twin.trials) - 1)
        if INPUT.exists():
            np.testing.assert_array_equal(jilc.read_signal(INPUT), stored.ask())
        if killed:
            seen[
                f"trial {'stored' if kept else 'not stored'}, input {'there' if INPUT.exists() else 'absent'}"
            ] += 1
        # The user cannot know how far it came, and hands in the log again.
        with contextlib.redirect_stdout(None), contextlib.redirect_stderr(sys.stdout):
            assert run(["rig", "tell", "rig", "log.csv"]) == (2 if kept else 0)
        np.testing.assert_array_equal(jilc.Rig.load("rig").rms_error, twin.rms_error)
    print(f"{KILLS} kills in {len(twin.trials)} trials; none lost, none doubled.", *seen.items(), sep="\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
