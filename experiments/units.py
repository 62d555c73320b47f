"""Tune `smooth` in other units, with the other sign, and behind delays. Print the relative error."""

import numpy as np
from jax import Array

import jilc

jilc.configure()
SMOOTH = jilc.examples.smooth()


def rescaled(t: Array, y: Array, u: Array, p: dict[str, Array]) -> Array:
    return p["out"] * SMOOTH.plant.f(t, y / p["out"], u * p["into"], None)


def relative_error(into: float = 1.0, out: float = 1.0, seed: int = 0) -> float:
    problem = jilc.Problem(
        jilc.NARX(rescaled, 0, 0, params={"into": into, "out": out}), out * SMOOTH.reference
    )
    noise = jilc.Disturbance(w=0.01 * out, delta=0.01 * out)
    learner = jilc.tune(problem, None, 15, noise, seed=seed, budget=0.3).learner
    errors = jilc.study(problem, learner, 15, noise, 1024, seed=1000).rms_error
    return float(np.exp(np.mean(np.log(errors[:, -1] / errors[:, 0]))))


if __name__ == "__main__":
    print("seeds 0 to 4:", *(f"{relative_error(seed=seed):.5f}" for seed in range(5)))
    for into, out in ((1e3, 1.0), (1e-3, 1.0), (1.0, 1e3), (1.0, 1e-3), (-1.0, 1.0)):
        print(f"input × {into:g}, output × {out:g}: {relative_error(into, out):.5f}", flush=True)
    for delay in range(1, 10):
        problem = jilc.Problem(jilc.Delayed(SMOOTH.plant, delay), SMOOTH.reference)
        found = jilc.tune(problem, method="evolution", budget=0.1).validation.tuned
        print(
            f"delay {delay}, undisturbed: {found.final_rms / found.first_rms:.1e}", *found.faults, flush=True
        )
