"""Least squares over a trial of a state-space system, in time and memory linear in T.

The system starts at zero, has one input v, and several outputs z(t) = C·x(t) + D·v(t). Its matrices are
constant, or have a first axis for time. The problem is to minimise the sum of weights·z²/2 - pull·z.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jilc.plants.linear_systems import Matrices

_SMALL = 12


class Gains(NamedTuple):
    """The best input is v = offset - feedback·x. Only the offset depends on the pull."""

    feedback: Float[Array, "T n"]
    reach: Float[Array, " T"]


def gains_for(system: Matrices, weights: Float[Array, "T m"], free: Bool[Array, " T"]) -> Gains:
    """Where the input is not `free`, it is zero."""

    def step(P: Array, now: Matrices, w: Array, movable: Array) -> tuple[Array, Gains]:
        A, B, C, D = now
        PB = _times(P, B)
        reach = jnp.where(movable, 1 / jnp.where(movable, jnp.sum(B * PB) + jnp.sum(w * D**2), 1), 0)
        feedback = reach * (_times(A.T, PB) + _times(C.T, w * D))
        # In this form P is a sum of squares, which rounding cannot make indefinite.
        A, C = A - B[:, None] * feedback[None], C - D[:, None] * feedback[None]
        P = _product(A.T, _product(P, A)) + _product(C.T, w[:, None] * C)
        return (P + P.T) / 2, Gains(feedback, reach)

    size = system.B.shape[-1]
    return _scan(step, jnp.zeros((size, size), weights.dtype), system, (weights, free), reverse=True)


def offsets_for(system: Matrices, gains: Gains, pull: Float[Array, "T m"]) -> Float[Array, " T"]:
    def step(p: Array, now: Matrices, own: Gains, q: Array) -> tuple[Array, Array]:
        slope = jnp.sum(now.B * p) + jnp.sum(now.D * q)
        return _times(now.A.T, p) + _times(now.C.T, q) - own.feedback * slope, own.reach * slope

    return _scan(step, jnp.zeros_like(gains.feedback[0]), system, (gains, pull), reverse=True)


def solution(system: Matrices, gains: Gains, pull: Float[Array, "T m"]) -> Float[Array, "T m"]:
    """The outputs at the minimum."""

    def step(x: Array, now: Matrices, feedback: Array, offset: Array) -> tuple[Array, Array]:
        v = offset - jnp.sum(feedback * x)
        return _times(now.A, x) + now.B * v, _times(now.C, x) + now.D * v

    rows = (gains.feedback, offsets_for(system, gains, pull))
    return _scan(step, jnp.zeros_like(gains.feedback[0]), system, rows, reverse=False)


def with_input(system: Matrices) -> Matrices:
    """A system of one output, with its input as a second."""
    A, B, C, D = map(jnp.asarray, system)
    return Matrices(A, B, jnp.stack([C, jnp.zeros_like(C)], -2), jnp.stack([D, jnp.ones_like(D)], -1))


def _scan(step: Callable[..., Any], first: Array, system: Matrices, rows: Any, reverse: bool) -> Any:
    if system.A.ndim == 3:
        return jax.lax.scan(lambda x, row: step(x, *row), first, (system, *rows), reverse=reverse)[1]
    return jax.lax.scan(lambda x, row: step(x, system, *row), first, rows, reverse=reverse)[1]


# Sums of products fuse into the loop over time; matrix products would each be a call.
def _times(matrix: Array, x: Array) -> Array:
    return jnp.sum(matrix * x[None], axis=1)


def _product(left: Array, right: Array) -> Array:
    if len(left) > _SMALL:
        return jnp.matmul(left, right, precision="highest")
    return jnp.sum(left[:, :, None] * right[None], axis=1)
