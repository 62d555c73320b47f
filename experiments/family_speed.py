"""The tuner's compiled work on 16 tasks of one shape, against one task with 16 times the realizations.

Each figure is a ratio of CPU times: the median of nine pairs that are run in turns.
Arguments choose families by name.
"""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jilc
from jilc.tuner.family import request_for
from jilc.tuner.options import Options
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.search import first_state
from jilc.tuner.starts import box_around, free_fields, given_starts

TASKS, TRIALS, CANDIDATES = 16, 15, 32


def jobs(problems: list[jilc.Problem], law: str, noise: jilc.Disturbance, runs: int) -> list[Callable]:
    request = request_for(problems, noise, Options(TRIALS), [])
    start = given_starts(law, request.problem, request.surveyed.facts)[0]
    box = box_around(request, start, free_fields(request, start))
    evaluator, key = (
        Evaluator(request, box, request.budget_for(start)._replace(samples=runs)),
        jax.random.key(0),
    )
    points, state = np.tile(box.origin, (CANDIDATES, 1)), first_state(evaluator)
    return [
        lambda: evaluator.metrics(box, points, key, runs, TRIALS),
        lambda: evaluator.gradients(state, box, box.origin, key, runs),
    ]


def seconds(job: Callable) -> float:
    start = time.process_time()
    job()
    return time.process_time() - start


def scaled(problem: jilc.Problem) -> list[jilc.Problem]:
    return [problem.replace(reference=size * problem.reference) for size in np.linspace(0.5, 1.2, TASKS)]


if __name__ == "__main__":
    jilc.configure()
    smooth, arm, gantry = jilc.examples.smooth(), jilc.examples.arm(), jilc.examples.gantry()
    loaded = [
        each.replace(plant=arm.plant.with_params(arm.plant.params | {"m": m}), bounds=None)
        for each, m in zip(scaled(arm), np.linspace(0.4, 0.6, TASKS), strict=True)
    ]
    families = {
        "smooth": (scaled(smooth), "AdaptiveILC"),
        "arm": (loaded, "NormOptimalILC"),
        "gantry": (scaled(gantry), "PDILC"),
        "basis": (scaled(smooth), "BasisILC"),
    }
    for name in sys.argv[1:] or families:
        family, law = families[name]
        for each in (2,) if name == "gantry" else (2, 16):  # Its long trials make gradients slow.
            both = [
                jobs(tasks, law, jilc.Disturbance(w=1e-5), TASKS * each) for tasks in (family, family[:1])
            ]
            ratios = [
                np.median([seconds(many) / seconds(one) for _ in range(10)][1:])
                for many, one in zip(*both, strict=True)
            ]
            print(
                f"{name}, {law}, {each} runs a task: scores {ratios[0]:.2f}, gradients {ratios[1]:.2f}",
                flush=True,
            )
