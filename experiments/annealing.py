"""What annealing gains on `smooth` and on the noisy plants of the collection, on fresh realizations.

Arguments choose plants by name. It exits with 1 if annealing makes one worse.
"""

import sys
import warnings

import numpy as np
from plant_collection import PLANTS

import jilc

TRIALS, SAMPLES = 20, 2048
CASES = {"smooth": lambda: (jilc.examples.smooth(), jilc.examples.disturbance("smooth"))} | PLANTS


def is_no_worse(name: str) -> bool:
    problem, noise = CASES[name]()
    if noise is None:
        return True
    result = jilc.tune(problem, None, TRIALS, noise, anneal=True, advise=False)
    if not result.feasible:
        print(f"{name:15} no feasible constants to anneal", flush=True)
        return True
    before, after = (
        np.log(jilc.study(problem, learner, TRIALS, noise, SAMPLES, seed=1000).final_rms)
        for learner in (result.unannealed, result.learner)
    )
    change, doubt = np.mean(after - before), 2 * np.std(after - before) / SAMPLES**0.5
    scores = (
        f"{np.exp(before.mean()):.3g} to {np.exp(after.mean()):.3g}: {np.expm1(change):+.1%} ± {doubt:.1%}"
    )
    mark = result.validation.yardstick
    print(
        f"{name:15} {scores}; yardstick {mark and f'{mark.value:.3g}'}; {result.reason.split('. ')[0]}",
        flush=True,
    )
    return bool(change <= doubt)


if __name__ == "__main__":
    jilc.configure()
    warnings.simplefilter("ignore")
    worse = [name for name in sys.argv[1:] or CASES if not is_no_worse(name)]
    sys.exit(f"Annealing made these worse: {', '.join(worse)}" if worse else 0)
