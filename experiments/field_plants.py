"""Hold the default tuning against one without (19), on each plant of the collection, and follow any advice.

Arguments choose plants by name. It exits with 1 if a default falls short and gives no advice that works.
"""

import sys
import time
import warnings

from plant_collection import PLANTS

import jilc

TRIALS = 20
ROUND_OFF = 2e-12


def error(result: jilc.Tuning) -> float:
    """The final RMS error as a share of the first. A failure counts as no gain, and round-off as equal."""
    found = result.validation.tuned
    return max(found.final_rms / found.first_rms, ROUND_OFF) if result.feasible else 1.0


def examine(name: str) -> bool:
    problem, noise = PLANTS[name]()
    asked = {"problem": problem, "trials": TRIALS, "disturbance": noise}
    start = time.perf_counter()
    default = jilc.tune(**asked)
    seconds, relaxed = time.perf_counter() - start, jilc.tune(**asked, constraint="none", advise=False)
    shown = [f"{error(result):.2g}" if result.feasible else "fails" for result in (default, relaxed)]
    print(f"{name}: default {shown[0]} in {seconds:.0f} s, without (19) {shown[1]}")
    fine = default.feasible and error(default) <= 2 * error(relaxed)
    for sentence in default.explanation:
        print(f"    {sentence}")
    if default.advice:
        followed = jilc.tune(**asked | default.advice[0].changes, advise=False)
        print(f"    The first advice, followed in full: {error(followed):.2g}")
        fine = followed.feasible and error(followed) < error(default) / 2
    print(end="", flush=True)
    return fine


if __name__ == "__main__":
    jilc.configure()
    warnings.simplefilter("ignore")
    short = [name for name in sys.argv[1:] or PLANTS if not examine(name)]
    sys.exit(f"Short, with no advice that works: {', '.join(short)}" if short else 0)
