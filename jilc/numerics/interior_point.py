"""A quadratic program over one trial, by Mehrotra's interior-point method.

The unknowns are signals z [T, m] that depend linearly on the change of input. It minimises the sum of
weights·z²/2 - pull·z, with each z between two bounds. Every iteration is the same problem without bounds,
under other weights, so a Riccati recursion solves it in time linear in T.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Solver = Callable[[Any, Array], Callable[[Array], Array]]
"""From a model and weights, to the function from a pull to the z at the minimum."""

_MOST_ITERATIONS = 80


class Program(NamedTuple):
    """One trial's program. The first signals are the plant's outputs.

    Attributes:
        room: how far each z may rise, and how far it may fall. Infinite where there is no bound.
        gains: by how much a unit of each signal can move an output, at most.
        give: how far each signal's bounds yield to a multiplier, in the outputs' units.
    """

    model: Any
    weights: Float[Array, "T m"]
    pull: Float[Array, "T m"]
    room: Float[Array, "2 T m"]
    gains: Float[Array, " m"]
    give: Float[Array, " m"]


class _Point(NamedTuple):
    z: Array
    slack: Array
    multiplier: Array


def minimum(program: Program, solver: Solver, outputs: int) -> tuple[Array, Array]:
    """The z at the minimum, and whether the iterations stopped short of it.

    Its derivatives are those of the exact solution, not of the iterations.
    """
    fixed = jax.lax.stop_gradient(program)
    (point, short), bounded = _iterated(fixed, solver, outputs), jnp.isfinite(fixed.room)
    # With the active bounds as stiff springs, the same point solves a problem that has no bounds.
    soft = jnp.finfo(point.z.dtype).eps ** 0.5 / fixed.gains[None, None] ** 2
    springs = jnp.where(bounded, point.multiplier / (point.slack + soft * point.multiplier), 0)
    moved = jnp.where(bounded, program.room, 0) - jnp.where(bounded, fixed.room, 0)
    pull = program.pull + springs.sum(0) * point.z + _net(springs * moved - point.multiplier)
    return _with_slope_of(point.z, solver(program.model, program.weights + springs.sum(0))(pull)), short


def _iterated(program: Program, solver: Solver, outputs: int) -> tuple[_Point, Array]:
    model, weights, pull, room, gains, give = program
    bounded, eps = jnp.isfinite(room), jnp.finfo(pull.dtype).eps
    room, give = jnp.where(bounded, room, 0), (give / gains**2)[None, None]
    sizes = jnp.maximum(jnp.abs(solver(model, weights)(pull)).max(0), jnp.maximum(-room, 0).max((0, 1)))
    scale = jnp.maximum(sizes[:outputs].max(), jnp.max(jnp.maximum(-room, 0) * gains[None, None]))
    scale = jnp.maximum(scale, eps**0.5 * jnp.max(jnp.abs(room) * gains[None, None]))
    scale = jnp.where(scale > 0, scale, 1)
    slack = jnp.maximum(room, jnp.maximum(sizes, scale / gains)[None, None])
    first = _Point(jnp.zeros_like(pull), slack, jnp.where(bounded, scale**2 / slack, 0))

    def gap(point: _Point) -> Array:
        return jnp.sum(point.slack * point.multiplier) / jnp.maximum(jnp.sum(bounded), 1).astype(pull.dtype)

    def iterate(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, left, done = state
        z, slack, multiplier = point
        ease = slack + give * multiplier
        springs, breach = multiplier / ease, jnp.stack([z, -z]) + slack - give * multiplier - room
        solve = solver(model, weights + springs.sum(0))

        def newton(surplus: Array) -> tuple[_Point, Array]:
            """The step that removes `surplus` from slack·multiplier, and how much of it stays inside."""
            push = springs * breach - jnp.where(bounded, surplus, 0) / ease
            dz = solve(pull - weights * z - _net(multiplier + push))
            more = push + springs * jnp.stack([dz, -dz])
            step = _Point(dz, jnp.where(bounded, give * more - breach - jnp.stack([dz, -dz]), 0), more)
            shrinking = jnp.maximum(-step.slack / slack, -more / jnp.where(bounded, multiplier, 1))
            return step, 1 / jnp.maximum(jnp.max(shrinking), 0.995)

        guess, length = newton(slack * multiplier)
        aim = gap(point) * (gap(_moved(point, guess, jnp.minimum(length, 1))) / gap(point)) ** 3
        step, length = newton(slack * multiplier + guess.slack * guess.multiplier - jnp.nan_to_num(aim))
        following = _moved(point, step, 0.995 * length)
        sound = jnp.all(jnp.isfinite(following.z)) & jnp.all(jnp.isfinite(following.multiplier))
        kept = jax.tree.map(lambda new, old: jnp.where(sound, new, old), following, point)
        return kept, left * (1 - 0.995 * length), jnp.where(sound, done + 1, _MOST_ITERATIONS)

    def unfinished(state: tuple[_Point, Array, Array]) -> Array:
        point, left, done = state
        return (done < _MOST_ITERATIONS) & ((gap(point) > eps**0.85 * scale**2) | (left > eps**0.7))

    last, left, _ = jax.lax.while_loop(unfinished, iterate, (first, jnp.ones_like(scale), jnp.array(0)))
    # Rounding often ends the iterations a little early, where the point is as good as solved.
    return last, ~((gap(last) <= eps**0.5 * scale**2) & (left <= eps**0.35))


def _moved(point: _Point, step: _Point, length: Array) -> _Point:
    return jax.tree.map(lambda x, dx: x + length * dx, point, step)


def _net(sides: Array) -> Array:
    return sides[0] - sides[1]


@jax.custom_jvp
def _with_slope_of(value: Array, other: Array) -> Array:
    return value


@_with_slope_of.defjvp
def _slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], tangents[1]
