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
from jilc.plants.linear.systems import Matrices, narrowed

FlatStep = Callable[[Array, Array, Array], tuple[Array, Array]]
"""(t, x, u) -> (the next x, the outputs). All are vectors, even on one axis."""


def flattened(plant: Plant) -> tuple[Array, FlatStep]:
    """The undisturbed first state of a prepared plant, and its step."""
    channels, calm = plant.channels, jnp.zeros(plant.channels.y_shape)
    first, unravel = ravel_pytree(plant.start(calm)[0])

    def step(t: Array, x: Array, u: Array) -> tuple[Array, Array]:
        following, y = plant.step(t, unravel(x), u.reshape(channels.u_shape), calm)
        return ravel_pytree(following)[0], y.reshape(-1)

    return first, step


def slopes_of(step: FlatStep, t: Array, x: Array, u: Array) -> Matrices:
    n = len(x)
    states, outputs = jax.jacfwd(lambda both: step(t, both[:n], both[n:]))(jnp.append(x, u))
    return Matrices(states[:, :n], states[:, n:], outputs[:, :n], outputs[:, n:])


def state_count(plant: Plant) -> int:
    return jax.eval_shape(lambda plant: flattened(in_working_precision(plant).prepared())[0], plant).size


@jax.jit
def linear_system(plant: Plant) -> tuple[Matrices, Array]:
    """The slopes, and whether they are the same at all times and at states of every size.

    A state that no input can have reached yet does not count, as in a fit that waits out its dead time.
    """
    first, step = flattened(in_working_precision(plant).prepared())
    sizes, times = np.array([0, 1e-6, 1e-3, 1, 1e3, 1e6]), np.array([0, 1, 7, 50, 333, 25_000])
    n, m = len(first), len(plant.channels.inputs)
    moves = jnp.asarray(sizes[:, None] * np.random.default_rng(0).normal(size=(len(sizes), n + m)))
    found = jax.vmap(lambda t, move: slopes_of(step, t, first + move[:n], move[n:]))(times, moves)
    close = jnp.finfo(first.dtype).eps ** 0.5
    late = Matrices(*(part[-1] for part in found))

    def spread(reached: Array, _: None) -> tuple[Array, Array]:
        return jnp.any((late.A != 0) & reached[None], axis=1) | jnp.any(late.B != 0, axis=1), reached

    reached = jax.lax.scan(spread, jnp.zeros(n, bool), length=n + 1)[1][np.minimum(times, n)][:, None]
    same = [
        jnp.all((jnp.abs(part - part[-1:]) <= close * jnp.abs(part[-1:])) | ~counted)
        for part, counted in zip(found, [reached, jnp.array(True)] * 2, strict=True)
    ]
    return narrowed(late), jnp.all(jnp.array(same))
