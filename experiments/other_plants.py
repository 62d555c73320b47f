"""Compare jilc.tune with a long CMA-ES run, on four nonlinear plants that are not among the examples.

CMA-ES gets at least three times the tuner's runs, in three restarts, over the same fields and ranges.
It keeps the growth limit over the tuned trials, and need not look past them.
"""

import runpy
from pathlib import Path

import cmaes
import jax.numpy as jnp
import numpy as np
from box import Box
from jax import Array

import jilc
from jilc.simulation.analysis.survey import survey

TRIALS, SAMPLES, RESTARTS = 20, 64, 3


def rational(t: Array, y: Array, u: Array, params: None) -> Array:
    memory = y[0] * y[1] * (y[0] + 2.5) / (1 + y[0] ** 2 + y[1] ** 2)
    return memory + (1.2 + 0.4 * jnp.cos(y[0])) * u[0] + 0.3 * jnp.sin(u[1])


def problems() -> dict[str, tuple[jilc.Problem, jilc.Disturbance]]:
    plants = runpy.run_path(str(Path(__file__).parents[1] / "tuning" / "plants.py"))
    wave, noise = np.sin(np.linspace(0, np.pi, 41)) ** 2, jilc.Disturbance(w=0.01, delta=0.01)
    return {
        "valve": (jilc.Problem(plants["valve"], 2 * wave), noise),
        "reactor": (jilc.Problem(plants["reactor"], 300 + 30 * wave, 300.0), jilc.Disturbance(0.1, 0.1)),
        "conveyor": (jilc.Problem(plants["conveyor"], wave), jilc.Disturbance(w=0.002)),
        "rational": (jilc.Problem(jilc.NARX(rational), 3 * np.sin(np.linspace(0, 7, 41))), noise),
    }


def long_search(result: jilc.Tuning, noise: jilc.Disturbance) -> list[jilc.Learner]:
    problem, start, facts = result.problem, result.start, survey(result.problem).facts
    box = Box(result.certificate.beta_f, facts.gain, facts.input_scale, float(start.epsilon))

    def learner(x: np.ndarray) -> jilc.Learner:
        return start.replace(**box.parameters(np.clip(1 - np.abs(np.mod(x, 2) - 1), 1e-9, 1)))

    def loss(x: np.ndarray, seed: int) -> float:
        errors = np.minimum(jilc.study(problem, learner(x), TRIALS, noise, SAMPLES, seed).rms_error, 1e30)
        growth = np.max(errors / errors[:, :1])
        return 100 + np.log(growth) if growth > 2 else np.mean(np.log(errors[:, -1]))

    found = []
    for restart in range(RESTARTS):
        search = cmaes.CMA(
            box.point(start.arguments()), 0.1 * (restart + 1), seed=restart, population_size=16
        )
        for generation in range(-(-result.history[-1].runs // (16 * SAMPLES))):
            search.tell(
                [(x, loss(x, 1000 * restart + generation)) for x in [search.ask() for _ in range(16)]]
            )
        found.append(learner(search.mean))
    return found


if __name__ == "__main__":
    jilc.configure()
    print(f"{'plant':10}{'method':11}{'start':>10}{'jilc':>10}{'CMA-ES':>10}{'ratio':>7}")
    for name, (problem, noise) in problems().items():
        result = jilc.tune(problem, None, TRIALS, noise)
        learners = [result.start, result.learner, *long_search(result, noise)]
        start, own, *rest = (
            jilc.study(problem, x, TRIALS, noise, 4096, 10**6).score().value for x in learners
        )
        print(
            f"{name:10}{result.method:11}{start:10.5f}{own:10.5f}{min(rest):10.5f}{own / min(rest):7.3f}",
            flush=True,
        )
