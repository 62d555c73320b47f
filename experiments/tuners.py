"""Compare jilc.tune with Optuna's TPE, CMA-ES and Adam, each over a plain JAX simulation.

Each rival gets the wall time that jilc took on that seed. Compilation is left out for all. They start from
Table 1 with a cap, search the same ranges, and are scored on the same 4,096 fresh realizations.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import baselines
import cmaes
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
from box import Annealed, Box
from isolated import isolated

import jilc
from jilc.simulation.analysis.survey import survey

NOISE = jilc.Disturbance(w=baselines.LEVEL, delta=baselines.LEVEL)
CASES = {
    "paper": ("paper", 50, False),
    "smooth": ("smooth", 15, False),
    "schedule": ("smooth", 15, True),
    "anneal": ("paper", 50, False),
}
LONGER = (1, 2, 4, 7, 10, 14)
SAMPLES = 16
Loss = Callable[[np.ndarray, int], Any]


def by_jilc(case: str, seeds: int) -> list[tuple[jilc.Learner, float]]:
    jilc.configure()
    name, trials, schedule = CASES[case]
    problem, found = jilc.examples.BY_NAME[name](), []
    for seed in (seeds, *range(seeds)):  # The first compiles.
        start = time.perf_counter()
        result = jilc.tune(
            problem, jilc.AdaptiveILC(), trials, NOISE, schedule=schedule, anneal=case == "anneal", seed=seed
        )
        found.append((result.learner, time.perf_counter() - start))
    return found[1:]


def tpe(loss: Loss, start: np.ndarray, seed: int, limit: float) -> np.ndarray:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    names = [f"x{i}" for i in range(len(start))]
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial(dict(zip(names, start.tolist(), strict=True)))
    study.optimize(
        lambda trial: float(loss(np.array([trial.suggest_float(name, 0, 1) for name in names]), seed)),
        timeout=limit,
    )
    return np.array([study.best_params[name] for name in names])


def cma(loss: Loss, start: np.ndarray, seed: int, limit: float) -> np.ndarray:
    return next(cma_until(loss, start, seed, [limit]))


def cma_until(loss: Loss, start: np.ndarray, seed: int, limits: list[float]) -> Iterator[np.ndarray]:
    """Its estimate at each of these times."""
    kind, spread = (cmaes.CMA, 0.2) if len(start) < 40 else (cmaes.SepCMA, 0.1)
    search, begun = kind(start, spread, seed=seed), time.perf_counter()
    for limit in limits:
        while time.perf_counter() < begun + limit:
            points, key = (
                [search.ask() for _ in range(search.population_size)],
                10**6 * seed + search.generation,
            )
            search.tell([(x, float(loss(mirrored(x), key))) for x in points])
        yield mirrored(search.mean)


def mirrored(x: np.ndarray) -> np.ndarray:
    return 1 - np.abs(np.mod(x, 2) - 1)


def adam(slope: Loss, start: np.ndarray, seed: int, limit: float) -> np.ndarray:
    x, state, key, begun = start, optax.scale_by_adam().init(start), 10**6 * seed, time.perf_counter()
    update = jax.jit(optax.scale_by_adam().update)
    while (spent := (time.perf_counter() - begun) / limit) < 1:
        move, state = update(np.nan_to_num(slope(x, key := key + 1)), state)
        x = np.clip(x - 0.015 * (1 + np.cos(np.pi * spent)) * np.asarray(move), 0, 1)
    return x


def plain_search(case: str, ramp: bool) -> tuple[Box | Annealed, np.ndarray, Loss]:
    jax.config.update("jax_enable_x64", True)
    name, trials, schedule = CASES[case]
    problem = jilc.examples.BY_NAME[name]()
    facts, run = survey(problem).facts, baselines.plain_run(problem)
    beta_f = float(problem.bounds.slope_max or problem.bounds.gain_max)
    box = Box(beta_f, facts.gain, facts.input_scale, baselines.EPSILON, problem.horizon * schedule)
    box = Annealed(box, trials, problem.horizon, ramp) if case == "anneal" else box
    start = box.point(jilc.AdaptiveILC().made_feasible(beta_f, ["lam"]).arguments())

    @jax.jit
    def loss(x: jax.Array, seed: int) -> jax.Array:
        keys, p = jax.random.split(jax.random.key(seed), SAMPLES), box.parameters(x)
        errors = jax.vmap(lambda key: run(p, *baselines.draw(key, trials, problem.horizon)))(keys)
        return jnp.nan_to_num(jnp.mean(jnp.log(errors)), nan=1e3, posinf=1e3)

    loss(start, 0)
    return box, start, loss


def by_long_cma(limits: list[float]) -> dict[str, list[jilc.Learner]]:
    box, start, loss = plain_search("anneal", ramp=True)
    found = [
        list(cma_until(loss, start, seed, [x * limit for x in LONGER])) for seed, limit in enumerate(limits)
    ]
    return {
        f"CMA-ES, ramp, {multiple}x": [jilc.AdaptiveILC(**box.parameters(point)) for point in points]
        for multiple, points in zip(LONGER, zip(*found, strict=True), strict=True)
    }


def by_rivals(case: str, limits: list[float], ramp: bool = False) -> dict[str, list[jilc.Learner]]:
    box, start, loss = plain_search(case, ramp)
    slope = jax.jit(jax.grad(loss))
    jax.block_until_ready((loss(start, 0), slope(start, 0)))
    rivals = {"TPE": (tpe, loss), "CMA-ES": (cma, loss), "Adam": (adam, slope)}
    return {
        name + ", ramp" * ramp: [
            jilc.AdaptiveILC(**box.parameters(search(f, start, *pair))) for pair in enumerate(limits)
        ]
        for name, (search, f) in rivals.items()
    }


def scores(case: str, learners: dict[str, list[jilc.Learner]]) -> dict[str, list[float]]:
    jilc.configure()
    problem, trials = jilc.examples.BY_NAME[CASES[case][0]](), CASES[case][1]
    return {
        name: [
            jilc.study(problem, learner, trials, NOISE, 4096, seed=1000).score().value for learner in found
        ]
        for name, found in learners.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--long-seeds", type=int, default=3, help="for how many CMA-ES goes on, with annealing"
    )
    arguments = parser.parse_args()
    for case in arguments.cases:
        own, limits = zip(*isolated(by_jilc, case, arguments.seeds), strict=True)
        print(f"\n{case}: {np.mean(limits):.0f} s each")
        learners = {"jilc": list(own)} | isolated(by_rivals, case, limits)
        if case == "anneal":
            learners |= isolated(by_rivals, case, limits, True)
            learners |= isolated(by_long_cma, limits[: arguments.long_seeds]) if arguments.long_seeds else {}
        for name, found in isolated(scores, case, learners).items():
            print(f"{name:18} median {np.median(found):.5f}  seeds", *(f"{x:.5f}" for x in found), flush=True)
