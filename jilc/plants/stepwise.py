"""Any plant as a state-space system: its step on one flat state, and the slopes of that step.

In the matrices here, the output of step t is y(t+1) = C·x(t) + D·u(t). So D, CB, CAB, ... is the impulse
response from y(1) on.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jilc.checks import in_working_precision
from jilc.plants.base import Plant
from jilc.plants.linear_systems import Matrices

FlatStep = Callable[[Array, Array, Array], tuple[Array, Array]]
"""(t, x, u) -> (the next x, the outputs)."""


def flattened(plant: Plant) -> tuple[Array, FlatStep]:
    """The undisturbed first state of a prepared plant, and its step."""
    first, unravel = ravel_pytree(plant.start(jnp.zeros(()))[0])

    def step(t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        following, y = plant.step(t, unravel(x), u, jnp.zeros(()))
        return ravel_pytree(following)[0], y

    return first, step


def slopes_of(step: FlatStep, t: Array, x: Array, u: Array) -> Matrices:
    states, outputs = jax.jacfwd(lambda both: step(t, both[:-1], both[-1]))(jnp.append(x, u))
    return Matrices(states[:, :-1], states[:, -1], outputs[..., :-1], outputs[..., -1])


def state_count(plant: Plant) -> int:
    return jax.eval_shape(lambda plant: flattened(in_working_precision(plant).prepared())[0], plant).size


@jax.jit
def linear_system(plant: Plant) -> tuple[Matrices, Array]:
    """The slopes at the start, and whether they are the same at other times and states of every size."""
    first, step = flattened(in_working_precision(plant).prepared())
    sizes, times = np.array([0, 1e-6, 1e-3, 1, 1e3, 1e6]), np.array([0, 1, 7, 50, 333, 2500])
    moves = jnp.asarray(sizes[:, None] * np.random.default_rng(0).normal(size=(len(sizes), len(first) + 1)))
    found = jax.vmap(lambda t, move: slopes_of(step, t, first + move[:-1], move[-1]))(times, moves)
    close = jnp.finfo(first.dtype).eps ** 0.5
    same = [jnp.all(jnp.abs(part - part[:1]) <= close * jnp.abs(part[:1])) for part in found]
    return Matrices(*(part[0] for part in found)), jnp.all(jnp.array(same))
