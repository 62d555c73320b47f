"""The input with which a nonlinear model follows a target, by iterative LQR.

Each iteration linearises the model along its path, and takes the Riccati recursion's step with its feedback.
The feedback keeps the new path near the plan, also where the model is unstable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jilc.numerics import riccati
from jilc.plants.stepwise import FlatStep, slopes_of

_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.005)


class Path(NamedTuple):
    """The state before each step; and the step's outputs and inputs, side by side."""

    states: Float[Array, "T n"]
    signals: Float[Array, "T outputs+inputs"]


def path_under(step: FlatStep, first: Array, u: Float[Array, "T inputs"]) -> Path:
    idle = Path(jnp.zeros((len(u), len(first))), u)
    return _followed(step, first, idle, jnp.zeros((*u.shape, len(first))), jnp.zeros_like(u))


def tracked(
    step: FlatStep,
    path: Path,
    targets: Array,
    weights: Array,
    free: Bool[Array, " T"],
    inputs: int,
    iterations: int,
) -> Path:
    """From `path`, minimise the sum of weights·(signals - targets)². Inputs that are not `free` stay."""
    first, times, eps = path.states[0], jnp.arange(len(targets)), jnp.finfo(targets.dtype).eps

    def cost(path: Path) -> Array:
        return jnp.nan_to_num(jnp.sum(weights * (path.signals - targets) ** 2), nan=jnp.inf, posinf=jnp.inf)

    def improved(path: Path) -> tuple[Path, Array]:
        system = jax.vmap(lambda *at: slopes_of(step, *at))(times, path.states, path.signals[:, -inputs:])
        system = riccati.with_input(system)
        gains = riccati.gains_for(system, weights, free)
        offsets = riccati.offsets_for(system, gains, weights * (targets - path.signals))
        plan, lengths = jax.lax.stop_gradient((first, path, gains.feedback, offsets)), jnp.array(_LENGTHS)
        costs = jax.vmap(lambda length: cost(_followed(step, *plan[:3], length * plan[3])))(lengths)
        best, before = jnp.argmin(costs), cost(path)
        new = _followed(step, first, path, gains.feedback, lengths[best] * offsets)
        kept = jax.tree.map(lambda a, b: jnp.where(costs[best] <= before, a, b), new, path)
        return kept, costs[best] < (1 - eps**0.6) * before

    @jax.checkpoint
    def iterate(state: tuple[Path, Array], _: None) -> tuple[tuple[Path, Array], None]:
        return jax.lax.cond(state[1], improved, lambda path: (path, jnp.array(False)), state[0]), None

    return jax.lax.scan(iterate, (path, jnp.array(True)), length=iterations)[0][0]


def _followed(step: FlatStep, first: Array, path: Path, feedback: Array, offsets: Array) -> Path:
    def advance(x: Array, row: tuple[Array, Path, Array, Array]) -> tuple[Array, Path]:
        t, old, gain, offset = row
        u = old.signals[-len(offset) :] + offset - jnp.sum(gain * (x - old.states)[None], axis=1)
        following, y = step(t, x, u)
        return following, Path(x, jnp.concatenate([y, u]))

    return jax.lax.scan(advance, first, (jnp.arange(len(offsets)), path, feedback, offsets))[1]
