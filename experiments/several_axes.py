"""Tuned Algorithm 1 on two axes: against separate learners, against each axis alone, and in other units.

python experiments/several_axes.py [coupled] [uncoupled] [units]
"""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jilc

T, TRIALS, LEVEL = 40, 30, 0.01
TIMES = np.arange(T + 1) / T
REFERENCE = np.column_stack([np.sin(2 * np.pi * TIMES), np.sin(np.pi * TIMES) ** 2])


def two_axes(t: Array, y: Array, u: Array, p: Any) -> Array:
    """`c` couples the axes. `y_unit` and `u_unit` change the units of each channel."""
    y, u, c = y[0] / p["y_unit"], u[0] / p["u_unit"], p["c"]
    first = 0.5 * y[0] + 0.2 * jnp.sin(y[0]) + u[0] + c * (0.3 * jnp.tanh(y[1]) + 0.8 * u[1])
    second = 0.3 * y[1] + 0.5 * u[1] + 0.2 * jnp.tanh(u[1]) + c * (0.2 * jnp.sin(y[0]) - 0.9 * u[0])
    return jnp.array([first, second]) * p["y_unit"]


def problem(c: float = 1.0, y_unit: Any = (1.0, 1.0), u_unit: Any = (1.0, 1.0)) -> jilc.Problem:
    params = {"c": c, "y_unit": np.array(y_unit), "u_unit": np.array(u_unit)}
    return jilc.Problem(jilc.NARX(two_axes, 0, 0, params=params, inputs=2), REFERENCE * np.array([y_unit]))


def alone(axis: int) -> jilc.Problem:
    """One axis of the plant, with the other at rest."""
    params, own = problem().plant.params, np.eye(2)[axis : axis + 1]
    plant = jilc.NARX(
        lambda t, y, u, p: two_axes(t, y[:, None] * own, u[:, None] * own, p)[axis], 0, 0, params=params
    )
    return jilc.Problem(plant, REFERENCE[:, axis])


class Separate(jilc.Learner):
    """Two learners that know nothing of each other."""

    first: jilc.Learner
    second: jilc.Learner

    def init(self, u0: Array) -> Any:
        return self.first.init(u0[:, 0]), self.second.init(u0[:, 1])

    def update(self, state: Any, u: Array, e: Array) -> tuple[Any, Array]:
        laws = (self.first, self.second)
        states, inputs = zip(
            *(law.update(state[i], u[:, i], e[:, i]) for i, law in enumerate(laws)), strict=True
        )
        return states, jnp.stack(inputs, axis=1)


def tuned(task: jilc.Problem, level: Any = None, **options: Any) -> jilc.Learner:
    noise = None if level is None else jilc.Disturbance(w=level)
    return jilc.tune(task, trials=TRIALS, disturbance=noise, advise=False, **options).learner


def errors(task: jilc.Problem, learner: jilc.Learner, level: Any) -> Any:
    """The geometric mean of each output's final RMS error, on 256 fresh realizations."""
    found = jilc.study(task, learner, TRIALS, jilc.Disturbance(w=level), samples=256, seed=1)
    final = found.final_rms if found.rms_by_output is None else found.rms_by_output[:, -1]
    return np.exp(np.mean(np.log(final), axis=0))


def separately(levels: list[float]) -> list[jilc.Learner]:
    return [tuned(alone(axis), level, constraint="none") for axis, level in enumerate(levels)]


def coupled() -> None:
    print("undisturbed:", jilc.simulate(problem(), tuned(problem()), TRIALS).rms_by_output[-1])
    print("block estimate:", errors(problem(), tuned(problem(), LEVEL), LEVEL))
    print("two separate learners:", errors(problem(), Separate(*separately([LEVEL] * 2)), LEVEL))


def uncoupled() -> None:
    levels = [LEVEL, LEVEL / 20]
    print("together:", errors(problem(0.0), tuned(problem(0.0), levels), levels))
    print("alone:", [errors(alone(i), law, levels[i]) for i, law in enumerate(separately(levels))])


def units() -> None:
    for y_unit, u_unit in (
        ((1, 1), (1, 1)),
        ((1, 1e3), (1, 1)),
        ((1e-3, 1), (1, 1)),
        ((1, 1), (1e3, 1)),
        ((1, 1), (1, 1e-3)),
    ):
        task, levels = problem(1.0, 1.0 * np.array(y_unit), 1.0 * np.array(u_unit)), LEVEL * np.array(y_unit)
        print(f"outputs × {y_unit}, inputs × {u_unit}:", errors(task, tuned(task, levels), levels) / y_unit)


if __name__ == "__main__":
    jilc.configure()
    for part in (coupled, uncoupled, units):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
