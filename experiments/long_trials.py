"""Long trials on the stage: tuning, the default law, a band, and a rig. Each runs in a fresh process.

Arguments choose the parts by name.
"""

import contextlib
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from isolated import isolated, peak_gib, seconds, timed

import jilc
from jilc.examples import stage

TRIALS = 10


def noise() -> jilc.Disturbance | None:
    jilc.configure()
    warnings.simplefilter("ignore")
    return jilc.examples.disturbance("stage")


def tuned(horizon: int) -> str:
    disturbance, start = noise(), time.perf_counter()
    problem, law = stage(horizon), jilc.FrequencyILC(stage(horizon, mass=2.2, mode=126.0))
    result = jilc.tune(problem, law, TRIALS, disturbance)
    spent, peak = time.perf_counter() - start, peak_gib()
    # The floor is what the noise does to the stage at rest, through its controller.
    at_rest = problem.replace(reference=0 * problem.reference)
    floor = jilc.simulate(at_rest, jilc.PILC(0.0), TRIALS, disturbance, 0).rms_error.mean()
    study = timed(lambda: jilc.study(problem, result.learner, TRIALS, disturbance, 32).rms_error)[0]
    error = f"{result.validation.tuned.final_rms:.3g} (floor {floor:.3g}), feasible {result.feasible}"
    return f"{error}; {spent:.0f} s, {peak:.2f} GiB; a study of 32 runs {study:.2f} s"


def default(horizon: int) -> str:
    disturbance, start = noise(), time.perf_counter()
    result = jilc.tune(stage(horizon), None, TRIALS, disturbance, budget=0.2)
    return f"feasible {result.feasible}, {time.perf_counter() - start:.0f} s. {result.explanation[-1]}"


def compared(horizon: int) -> str:
    disturbance, start = noise(), time.perf_counter()
    found = jilc.compare(stage(horizon), None, TRIALS, disturbance, budget=0.2)
    return f"{time.perf_counter() - start:.0f} s, {peak_gib():.2f} GiB\n{found}"


def banded(horizon: int) -> str:
    noise()
    problem = jilc.examples.smooth()
    problem = jilc.Problem(problem.plant, np.resize(problem.reference[:50], horizon + 1))
    law = jilc.AdaptiveILC(2.0, theta0=np.eye(1, horizon)[0], theta_max=1.2, band=32)
    errors = jilc.simulate(problem, law, 50).rms_error
    spent = seconds(lambda: jilc.simulate(problem, law, 50).rms_error)
    return f"50 trials from {errors[0]:.3g} to {errors[-1]:.3g}; {spent:.2f} s, {peak_gib():.2f} GiB"


def rig(horizon: int) -> str:
    noise()
    problem, rng = stage(horizon), np.random.default_rng(0)
    law = jilc.FrequencyILC(stage(horizon, mass=2.2), cutoff=0.1, delay=problem.delay)

    def trial(path: str) -> float:
        y = np.asarray(jilc.respond(problem, jilc.Rig.load(path).ask())) + rng.normal(0, 1e-7, horizon + 1)
        start, loaded = time.perf_counter(), jilc.Rig.load(path)
        loaded.tell(y)
        loaded.save(path)
        return 1e3 * (time.perf_counter() - start)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for path, trials in (("old.json", 500), ("young.json", 5)):
            jilc.Rig(law, problem.reference).save(path)
            for _ in range(trials):
                trial(path)
        # In turn, so that both meet the same load on the computer.
        early, late = np.median([(trial("young.json"), trial("old.json")) for _ in range(15)], axis=0)
        size = Path("old.json").stat().st_size / 1e6
    return f"load, tell and save: {early:.0f} ms from trial 5, {late:.0f} ms from 500; rig.json {size:.1f} MB"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tuned, default, compared, banded, rig)}
    for name in sys.argv[1:] or parts:
        for horizon in (2000, 20_000):
            print(f"{name}, T = {horizon:,}: {isolated(parts[name], horizon)}", flush=True)
