"""Search for a jump in a plant that is not proved to have none. Autodiff cannot tell: a jump has no slope."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jilc.certificate.slopes import Slopes
from jilc.checks import in_working_precision
from jilc.plants.base import errors_of_the_plant
from jilc.simulation.analysis.probing import drawn, run_with_states
from jilc.simulation.disturbance import Uncertainty
from jilc.simulation.problem import Problem

_SEGMENTS = 1024


def finds_a_jump(problem: Problem, disturbance: Uncertainty, slopes: Slopes) -> bool:
    """Or an infinite slope, on secants between the states that were sampled."""
    if slopes.prover.continuous:
        return False
    with errors_of_the_plant():
        return bool(_secants_find_a_jump(problem, disturbance, slopes.inputs))


@jax.jit
def _secants_find_a_jump(problem: Problem, disturbance: Uncertainty, inputs: Array) -> Array:
    """Halve each segment towards the change that its slopes do not explain, and see whether that vanishes."""
    problem, disturbance, inputs = in_working_precision((problem, disturbance, inputs))
    plant, perturbation = in_working_precision(drawn(problem, disturbance, jnp.array(0)))
    trials = jax.lax.map(lambda u: run_with_states(problem, plant, u, perturbation), inputs)
    plant, eps = plant.prepared(), float(jnp.finfo(inputs.dtype).eps)

    def search(row: Array) -> Array:
        def visited(path: Array, t: Array) -> Any:
            return ravel_pytree(jax.tree.map(lambda leaf: leaf[path, t], (trials.states, trials.total_input)))

        (one, unravel), (other, _) = visited(row[0], row[1]), visited(row[2], row[3])

        def step(s: Array) -> Array:
            x, u = unravel(one + s * (other - one))
            return ravel_pytree(plant.step(row[1], x, u, jnp.zeros(plant.channels.y_shape)))[0]

        def halve(ends: Array, _: None) -> tuple[Array, Array]:
            points = jnp.stack([ends[0], jnp.mean(ends), ends[1]])
            values, slopes = jax.vmap(lambda s: jax.jvp(step, (s,), (jnp.ones_like(s),)))(points)
            unexplained = jnp.diff(values, axis=0) - (slopes[1:] + slopes[:-1]) * (points[1] - points[0]) / 2
            size = jnp.max(jnp.abs(values), axis=0) + jnp.finfo(values.dtype).tiny
            left, right = jnp.nan_to_num(jnp.max(jnp.abs(unexplained) / size[None], axis=1), nan=jnp.inf)
            return jnp.where(left >= right, points[:2], points[1:]), values

        _, values = jax.lax.scan(halve, jnp.array([0.0, 1.0]), length=int(-0.85 * np.log2(eps)))
        scale = jnp.max(jnp.abs(values[0]), axis=0)
        return jnp.any(jnp.abs(values[-1, 2] - values[-1, 0]) > eps**0.5 * scale)

    ends = np.random.default_rng(0).integers(0, [*inputs.shape[:2]] * 2, (_SEGMENTS, 4))
    return jnp.any(jax.lax.map(search, ends))
