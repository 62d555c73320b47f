"""How much arithmetic a trial takes. Budgets count this, never time, so that a seed fixes the result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jilc.checks import in_working_precision
from jilc.learners.base import Learner
from jilc.plants.base import Plant, Sample
from jilc.plants.both_modes import inner_programs
from jilc.simulation.problem import Problem

_TRANSCENDENTAL = {"sin", "cos", "tan", "tanh", "exp", "log", "log1p", "pow", "erf", "atan2", "logistic"}


def trial_cost(problem: Problem, learner: Learner) -> float:
    """Of one run of the plant and one update, in the units of `Learner.cost`."""
    return learner.cost(problem.horizon) + problem.horizon * _step_cost(problem)


def _step_cost(problem: Problem) -> float:
    plant = jax.eval_shape(_prepared, problem.plant)
    u, w = (jnp.array(np.zeros(shape).tolist()) for shape in (plant.channels.u_shape, plant.channels.y_shape))
    x, _ = jax.eval_shape(_start, plant, w)
    return 20 * max(plant.channels.counts) + _operations(jax.make_jaxpr(_step)(plant, x, u, w).jaxpr)


# Named, so that JAX keeps their traces.
def _prepared(plant: Plant) -> Plant:
    return in_working_precision(plant).prepared()


def _start(plant: Plant, delta: Sample) -> Any:
    return plant.start(delta)


def _step(plant: Plant, x: Any, u: Sample, w: Sample) -> Any:
    return plant.step(jnp.array(0), x, u, w)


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
