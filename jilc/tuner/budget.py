"""How much the tuner may simulate. It counts arithmetic, never time, so that a seed fixes the result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jilc.checks import in_working_precision
from jilc.learners.base import Learner
from jilc.plants.both_modes import inner_programs
from jilc.simulation.problem import Problem

_WORK = 2.4e10
_MOST_CANDIDATES = 4000
_TRANSCENDENTAL = {"sin", "cos", "tan", "tanh", "exp", "log", "log1p", "pow", "erf", "atan2", "logistic"}


class Budget(NamedTuple):
    """A budget, in candidates: one candidate is one learner run on `samples` realizations.

    Attributes:
        checks: how many realizations judge each finalist.
        validations: how many validate the result.
    """

    candidates: float
    samples: int
    checks: int
    validations: int

    @property
    def runs(self) -> int:
        return round(self.candidates * self.samples)


def plan(problem: Problem, learner: Learner, trials: int, random: bool, multiple: float) -> Budget:
    per_run = (trials + 1) * (learner.cost(problem.horizon) + problem.horizon * _step_cost(problem))
    runs = _WORK / per_run
    if not random:
        return Budget(max(multiple * float(np.clip(runs / 2, 150, _MOST_CANDIDATES)), 40), 1, 1, 1)
    samples = _power_of_two(runs * min(multiple, 1) / 2000, 2, 32)
    candidates = max(multiple * float(np.clip(runs / samples, 100, _MOST_CANDIDATES)), 40)
    checks = _power_of_two(runs * min(multiple, 1) / 100, 8, 1024)
    return Budget(candidates, samples, checks, _power_of_two(runs / 40, 32, 1024))


def _power_of_two(value: float, least: int, most: int) -> int:
    return 2 ** int(np.log2(np.clip(value, least, most)))


def _step_cost(problem: Problem) -> float:
    plant = in_working_precision(problem.plant).prepared()
    u, w = (np.zeros(shape).tolist() for shape in (plant.channels.u_shape, plant.channels.y_shape))
    x, _ = jax.eval_shape(plant.start, jnp.array(w))
    step = jax.make_jaxpr(lambda x, u, w: plant.step(jnp.array(0), x, u, w))(x, jnp.array(u), jnp.array(w))
    return 20 * max(plant.channels.counts) + _operations(step.jaxpr)


def _operations(jaxpr: Any) -> float:
    total = 0.0
    for step in jaxpr.eqns:
        inner = inner_programs(step)
        size = max((np.prod(getattr(v.aval, "shape", ())) for v in (*step.invars, *step.outvars)), default=1)
        if inner:
            total += step.params.get("length", 1) * sum(map(_operations, inner))
        else:
            total += size * (20 if step.primitive.name in _TRANSCENDENTAL else 0.5)
    return total
