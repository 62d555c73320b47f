"""Least squares over a trial of a state-space system, in time and memory linear in T.

The system starts at zero, has inputs v, and outputs z(t) = C·x(t) + D·v(t). Its matrices are
constant, or have a first axis for time. The problem is to minimise the sum of weights·z²/2 - pull·z.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jilc.numerics import small_matrices
from jilc.numerics.shapes import Matrices

_SMALL = 12


class Gains(NamedTuple):
    """The best input is v = offset - feedback·x. Only the offset depends on the pull."""

    feedback: Float[Array, "T inputs n"]
    reach: Float[Array, "T inputs inputs"]


def gains_for(system: Matrices, weights: Float[Array, "T m"], free: Bool[Array, " T"]) -> Gains:
    """Where the input is not `free`, it is zero."""

    def step(P: Array, now: Matrices, w: Array, movable: Array) -> tuple[Array, Gains]:
        A, B, C, D = now
        BP, Dw = small_matrices.product(B.T, P), D.T * w[None]
        price = small_matrices.product(BP, B) + small_matrices.product(Dw, D)
        reach = jnp.where(movable, small_matrices.inverse(jnp.where(movable, price, jnp.eye(len(price)))), 0)
        feedback = small_matrices.product(
            reach, small_matrices.product(BP, A) + small_matrices.product(Dw, C)
        )
        # In this form P is a sum of squares, which rounding cannot make indefinite.
        A, C = A - small_matrices.product(B, feedback), C - small_matrices.product(D, feedback)
        P = _product(A.T, _product(P, A)) + _product(C.T, w[:, None] * C)
        return (P + P.T) / 2, Gains(feedback, reach)

    size = system.A.shape[-1]
    return _scan(step, jnp.zeros((size, size), weights.dtype), system, (weights, free), reverse=True)


def offsets_for(system: Matrices, gains: Gains, pull: Float[Array, "T m"]) -> Float[Array, "T inputs"]:
    def step(p: Array, now: Matrices, own: Gains, q: Array) -> tuple[Array, Array]:
        slope = _times(now.B.T, p) + _times(now.D.T, q)
        return _times(now.A.T, p) + _times(now.C.T, q) - _times(own.feedback.T, slope), _times(
            own.reach, slope
        )

    return _scan(step, jnp.zeros_like(gains.feedback[0, 0]), system, (gains, pull), reverse=True)


def solution(system: Matrices, gains: Gains, pull: Float[Array, "T m"]) -> Float[Array, "T m"]:
    """The outputs at the minimum."""

    def step(x: Array, now: Matrices, feedback: Array, offset: Array) -> tuple[Array, Array]:
        v = offset - _times(feedback, x)
        return _times(now.A, x) + _times(now.B, v), _times(now.C, x) + _times(now.D, v)

    rows = (gains.feedback, offsets_for(system, gains, pull))
    return _scan(step, jnp.zeros_like(gains.feedback[0, 0]), system, rows, reverse=False)


def with_input(system: Matrices) -> Matrices:
    """A system with its inputs as further outputs."""
    A, B, C, D = map(jnp.asarray, system)
    unseen = jnp.zeros_like(jnp.swapaxes(B, -1, -2))
    same = jnp.broadcast_to(jnp.eye(D.shape[-1]), (*unseen.shape[:-1], D.shape[-1]))
    return Matrices(A, B, jnp.concatenate([C, unseen], -2), jnp.concatenate([D, same], -2))


def _scan(step: Callable[..., Any], first: Array, system: Matrices, rows: Any, reverse: bool) -> Any:
    if system.A.ndim == 3:
        return jax.lax.scan(lambda x, row: step(x, *row), first, (system, *rows), reverse=reverse)[1]
    return jax.lax.scan(lambda x, row: step(x, system, *row), first, rows, reverse=reverse)[1]


# Sums of products fuse into the loop over time; matrix products would each be a call.
def _times(matrix: Array, x: Array) -> Array:
    return matrix[:, 0] * x[0] if len(x) == 1 else jnp.sum(matrix * x[None], axis=1)


def _product(left: Array, right: Array) -> Array:
    if len(left) > _SMALL:
        return jnp.matmul(left, right, precision="highest")
    return small_matrices.product(left, right)
