"""How much arithmetic a trial takes. Budgets count this, never time, so that a seed fixes the result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jilc.checks import in_working_precision
from jilc.learners.base import Learner
from jilc.plants.both_modes import inner_programs
from jilc.simulation.problem import Problem

_TRANSCENDENTAL = {"sin", "cos", "tan", "tanh", "exp", "log", "log1p", "pow", "erf", "atan2", "logistic"}


def trial_cost(problem: Problem, learner: Learner) -> float:
    """Of one run of the plant and one update, in the units of `Learner.cost`."""
    return learner.cost(problem.horizon) + problem.horizon * _step_cost(problem)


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
