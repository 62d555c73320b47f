"""How much arithmetic a trial takes. Budgets count this, never time, so that a seed fixes the result."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import PyTree

from jilc.checks import in_working_precision
from jilc.learners.base import Learner
from jilc.plants.base import Plant, Sample, inner_programs
from jilc.simulation.problem import Problem

_TRANSCENDENTAL = {"sin", "cos", "tan", "tanh", "exp", "log", "log1p", "pow", "erf", "atan2", "logistic"}


def trial_cost(problem: Problem, learner: Learner) -> float:
    """Of one run of the plant and one update, in the units of `Learner.cost`."""
    return learner.cost(problem.horizon) + (1 + problem.wait) * problem.horizon * _step_cost(problem)


def _step_cost(problem: Problem) -> float:
    return 20 * max(problem.channels.counts) + _operations(traced_step(problem.plant)[1])


def traced_step(plant: Plant) -> tuple[Plant, Jaxpr]:
    """The shapes of the prepared plant, and its step as a program of (plant, w, x, u). Nothing is run."""
    plant, channels = jax.eval_shape(_prepared, plant), plant.channels
    # A weak type adds a conversion to the count. Budgets, and so each seed's result, rest on that count.
    u, w = (
        jax.ShapeDtypeStruct(shape, jnp.result_type(float), weak_type=not shape)
        for shape in (channels.u_shape, channels.y_shape)
    )
    x, _ = jax.eval_shape(_start, plant, w)
    return plant, jax.make_jaxpr(_step)(plant, w, x, u).jaxpr


# Named, so that JAX keeps their traces.
def _prepared(plant: Plant) -> Plant:
    return in_working_precision(plant).prepared()


def _start(plant: Plant, delta: Sample) -> tuple[PyTree, Sample]:
    return plant.start(delta)


def _step(plant: Plant, w: Sample, x: PyTree, u: Sample) -> tuple[PyTree, Sample]:
    return plant.step(jnp.array(0), x, u, w)


def _operations(jaxpr: Jaxpr) -> float:
    total = 0.0
    for step in jaxpr.eqns:
        inner = inner_programs(step)
        size = max((np.prod(getattr(v.aval, "shape", ())) for v in (*step.invars, *step.outvars)), default=1)
        if inner:
            total += step.params.get("length", 1) * sum(map(_operations, inner))
        else:
            total += size * (20 if step.primitive.name in _TRANSCENDENTAL else 0.5)
    return total
