"""Plan the next input on the fitted model: iterative LQR, with a price on the step that it sets itself.

The price is the least that keeps the step within the trusted radius, and keeps it from chasing the `blur`,
the part of the error that the model cannot be sure of. That second price is MacKay's: blur·γ/|step|², where γ
counts the inputs that the error pins down.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jilc.learners.auto.model import Model, bank
from jilc.numerics import riccati
from jilc.numerics.shapes import Matrices
from jilc.numerics.small_matrices import matmul, square_root

PEAK = 2.5
"""No sample of a step is larger than this multiple of the radius."""

_SHARES = (1.0, 0.5, 0.15, 0.03)
_BROAD, _LONG = 3, 4000


class Path(NamedTuple):
    """`pinned` marks the inputs that a limit has held back."""

    u: Float[Array, "N inputs"]
    y: Float[Array, "N outputs"]
    pinned: Bool[Array, "N inputs"]


class Aim(NamedTuple):
    """To minimise the sum of weights·(goal - y)², within an RMS `radius` about `centre`.

    Attributes:
        free: the times at which the input may change.
        allowed: the nearest input that may follow a last one, at a time t.
    """

    goal: Float[Array, "N outputs"]
    weights: Float[Array, "N outputs"]
    centre: Float[Array, "N inputs"]
    radius: Array
    blur: Array
    free: Bool[Array, " N"]
    allowed: Callable[[Array, Array, Array], Array]

    def error(self, y: Array) -> Array:
        return jnp.sum(self.weights * (self.goal - y) ** 2)

    def step(self, u: Array) -> Array:
        return jnp.sum((u - self.centre) ** 2)


def planned(model: Model, aim: Aim, y: Float[Array, "N outputs"]) -> Path:
    """From `y`, the model's output under `aim.centre`."""
    room, tiny = aim.centre.size * aim.radius**2, jnp.finfo(y.dtype).eps ** 2

    @jax.checkpoint
    def iterate(carry: tuple[Path, Array], broad: Array) -> tuple[tuple[Path, Array], None]:
        path, price = carry
        tried, pinned_down = _improvements(model, aim, path, price, broad)
        tried = jax.tree.map(lambda new, old: jnp.concatenate([new, old[None]]), tried, path)
        steps = jax.vmap(aim.step)(tried.u)
        costs = jax.vmap(aim.error)(tried.y) + price * steps
        best = jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf, posinf=jnp.inf))
        path = jax.tree.map(lambda x: x[best], tried)
        path = path._replace(pinned=path.pinned | (tried.pinned[0] & (best == len(_SHARES))))
        # A refused step says nothing of how far the price lets it go, so the full one counts too.
        step = jnp.maximum(steps[best], jnp.nan_to_num(steps[0])) + tiny * room
        wanted = jnp.maximum(price * (step / room) ** 0.75, aim.blur * pinned_down / step)
        return (path, jnp.clip(wanted, price / 10, price * 10)), None

    # At this price, no linear plant's step could pass the radius.
    first = Path(aim.centre, y, jnp.zeros(aim.centre.shape, bool)), (aim.error(y) + aim.blur) / (4 * room)
    iterations = 14 if len(y) <= _LONG else 8  # They take most of a long trial's update.
    path = jax.lax.scan(iterate, first, jnp.arange(iterations) < _BROAD)[0][0]
    share = aim.radius / jnp.maximum(square_root(aim.step(path.u) / aim.centre.size), aim.radius)
    return path._replace(u=aim.centre + share * (path.u - aim.centre), y=y + share * (path.y - y))


def planned_period(model: Model, aim: Aim, y: Float[Array, "N outputs"]) -> Path:
    """The middle one of three periods, which neither end disturbs. The first eases the goal in."""
    size = len(y)
    goal, weights, centre, y = (jnp.tile(x, (3, 1)) for x in (aim.goal, aim.weights, aim.centre, y))
    eased = jnp.sin(jnp.pi / 2 * jnp.minimum(jnp.arange(3 * size) / size, 1))[:, None] ** 2
    # The radius bounds the RMS step of all three, and is meant for the middle one.
    radius, free = aim.radius * jnp.sqrt(jnp.mean(eased**2)), jnp.ones(3 * size, bool)
    longer = Aim(y + eased * (goal - y), weights / 3, centre, radius, aim.blur, free, aim.allowed)
    return jax.tree.map(lambda x: x[size : 2 * size], planned(model, longer, y))


def _improvements(model: Model, aim: Aim, path: Path, price: Array, broad: Array) -> tuple[Path, Array]:
    """The paths after each share of the Gauss-Newton step, and γ for each input.

    A `broad` step uses the typical slopes. It gets out of a dead band, where the local ones are zero.
    """
    size, p, times = model.size, path.y.shape[1], jnp.arange(len(path.y))
    past = model.pasts(path.u, path.y)
    states = past.at[:, p:].set(jnp.concatenate([model.first[None, p:], past[:-1, p:]]))
    slopes = jnp.where(broad, model.typical[None], jax.vmap(jax.jacrev(model.output))(past, times))
    system = jax.vmap(lambda slope: _linearised(size, slope))(slopes)
    prices = jnp.where(path.pinned, 1e6 * price, price)
    gains = riccati.gains_for(system, jnp.hstack([aim.weights, prices]), aim.free)
    pull = jnp.hstack([aim.weights * (aim.goal - path.y), price * (aim.centre - path.u)])
    rows = (times, path.u, states, riccati.offsets_for(system, gains, pull), gains.feedback)

    def followed(share: Array) -> Path:
        def step(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Path]:
            (x, last), (t, u, state, offset, feedback) = carry, row
            wanted = u + share * offset - jnp.sum(feedback * (x - state).reshape(1, -1), 1)
            near = jnp.clip(wanted, aim.centre[t] - PEAK * aim.radius, aim.centre[t] + PEAK * aim.radius)
            u = jnp.where(aim.free[t], aim.allowed(near, last, t), u)
            x, y = model.step(x, u, t)
            return (x, u), Path(u, y, u != wanted)

        return jax.lax.scan(step, (model.first, model.before[p:]), rows)[1]

    shares = (1 - prices * jnp.diagonal(gains.reach, axis1=1, axis2=2)) * aim.free[:, None]
    return jax.vmap(followed)(jnp.array(_SHARES)), jnp.mean(jnp.maximum(shares, 1e-6))


def _linearised(size: int, slopes: Float[Array, "outputs channels filters"]) -> Matrices:
    """Of `Model.step`, with the inputs as further outputs."""
    (p, channels, _), (F, g) = slopes.shape, (jnp.asarray(x, slopes.dtype) for x in bank(size))
    shift, enter = jnp.kron(jnp.eye(channels), F), jnp.kron(jnp.eye(channels), g[:, None])
    C = slopes.at[:, p:].set(matmul(slopes[:, p:], F)).reshape(p, -1)
    D = matmul(slopes[:, p:], g)
    A, B = shift + matmul(enter[:, :p], C), enter[:, p:] + matmul(enter[:, :p], D)
    return riccati.with_input(Matrices(A, B, C, D))
