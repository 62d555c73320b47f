"""A strictly lower triangular matrix, laid out for speed.

It is stored by columns, as a few panels that skip most of the zeros: `panel[j, t, *batch]` is the entry in
column first + j and row first + t. Every inner loop is then element-wise over the rows and the batch,
which XLA vectorises. Sums along a row, which it does not, never occur.

A panel's entries on and above the diagonal mean nothing. Keeping them at zero would triple an update's time.
The wide layout has one panel, and takes whole products and solves in place of the loops.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc import layout
from jilc.numerics.shapes import Signal

Triangle = tuple[Array, ...]


def from_matrix(matrix: Float[Array, "N N *block"], batch: tuple[int, ...]) -> Triangle:
    size = len(matrix)
    # More panels skip more zeros, and take longer to compile.
    count = 1 if layout.is_wide() else min(size, 2 if size < 128 else 4)
    below = jnp.where(
        jnp.tri(size, k=-1, dtype=bool).reshape(size, size, *[1] * (matrix.ndim - 2)), matrix, 0
    )
    columns, batch = (
        jnp.swapaxes(below, 0, 1).reshape(*matrix.shape, *[1] * len(batch)),
        (*matrix.shape[2:], *batch),
    )
    edges = [size * i // count for i in range(count + 1)]
    return tuple(jnp.broadcast_to(columns[a:b, a:], (b - a, size - a, *batch)) for a, b in pairwise(edges))


def to_matrix(triangle: Triangle, diagonal: Signal) -> Float[Array, "N N *batch"]:
    batch = [(0, 0)] * (diagonal.ndim - 1)
    columns = jnp.concatenate([jnp.pad(panel, [(0, 0), (a, 0), *batch]) for panel, a, _ in _panels(triangle)])
    steps = _rows(diagonal)
    lag = steps[:, None] - steps[None]
    return jnp.where(lag > 0, jnp.swapaxes(columns, 0, 1), jnp.where(lag == 0, diagonal[None], 0))


def multiply(triangle: Triangle, x: Signal) -> Signal:
    """L x."""
    if layout.is_wide():
        return jnp.sum(to_matrix(triangle, jnp.zeros_like(x)) * x[None], axis=1)

    def add(total: Array, column: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, entries, weight = column
        return total + jnp.where(_rows(total) > row, entries, 0) * weight[None], None

    total = jnp.zeros_like(x)
    for panel, a, b in _panels(triangle):
        below, _ = jax.lax.scan(add, total[a:], (jnp.arange(b - a), panel, x[a:b]))
        total = jnp.concatenate([total[:a], below])
    return total


@jax.custom_jvp
def multiply_unless(known: Array, product: Signal, triangle: Triangle, x: Signal) -> Signal:
    """L x, where `product` already holds it for the members of the batch that are `known`."""

    def compute(state: tuple[Array, Signal]) -> tuple[Array, Signal]:
        return jnp.array(False), jnp.where(known[None], state[1], multiply(triangle, state[1]))

    # A loop that runs once, or not at all: under `vmap`, a `cond` would always run both branches.
    first = (~jnp.all(known), jnp.where(known[None], product, x))
    return jax.lax.while_loop(lambda state: state[0], compute, first)[1]


@multiply_unless.defjvp
def _slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Signal, Signal]:
    (triangle, x), (d_triangle, dx) = primals[2:], tangents[2:]
    return multiply_unless(*primals), multiply(d_triangle, x) + multiply(triangle, dx)


def rank_one_update(triangle: Triangle, keep: Signal, left: Signal, right: Signal) -> Triangle:
    """The strictly lower part of diag(keep) L + left rightᵀ."""
    return tuple(keep[None, a:] * p + left[None, a:] * right[a:b, None] for p, a, b in _panels(triangle))


def solve(triangle: Triangle, gain: Signal, target: Signal) -> Signal:
    """The x with x = gain · (target - L x), by forward substitution."""
    if layout.is_wide():
        matrices = jnp.moveaxis(gain[:, None] * to_matrix(triangle, gain), (0, 1), (-2, -1))
        right = jnp.moveaxis(gain * target, 0, -1)[..., None]
        x = jax.lax.linalg.triangular_solve(matrices, right, left_side=True, lower=True, unit_diagonal=True)
        return jnp.moveaxis(x[..., 0], -1, 0)

    def eliminate(carry: tuple[Array, Array], column: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        # Reading the next x after the update, not before it, lets XLA update `rest` in place.
        (rest, x), (following, entries, its_gain) = carry, column
        rest = rest - x[None] * entries
        at = jax.lax.dynamic_index_in_dim(rest, following, keepdims=False, allow_negative_indices=False)
        return (rest, its_gain * at), x

    pieces, x, later_gain = [], gain[0] * target[0], jnp.concatenate([gain[1:], gain[:1]])
    for panel, a, b in _panels(triangle):
        following = jnp.minimum(jnp.arange(1, b - a + 1), len(target) - 1)
        (target, x), piece = jax.lax.scan(eliminate, (target, x), (following, panel, later_gain[a:b]))
        target = target[b - a :]
        pieces.append(piece)
    return jnp.concatenate(pieces)


def solve_blocks(
    triangle: Triangle, gain: Float[Array, "N m p runs"], target: Float[Array, "N p runs"]
) -> Array:
    """`solve`, where the first two axes of the batch make each entry a block."""

    def eliminate(rest: Array, column: tuple[Array, ...]) -> tuple[Array, Array]:
        row, entries, its_gain = column
        x = jnp.sum(its_gain * jax.lax.dynamic_index_in_dim(rest, row, allow_negative_indices=False), axis=1)
        return rest - sum(entries[:, :, j] * part[None, None] for j, part in enumerate(x)), x

    pieces = []
    for panel, a, b in _panels(triangle):
        target, piece = jax.lax.scan(eliminate, target, (jnp.arange(b - a), panel, gain[a:b]))
        target = target[b - a :]
        pieces.append(piece)
    return jnp.concatenate(pieces)


def _rows(like: Signal) -> Array:
    return jnp.arange(len(like)).reshape(-1, *[1] * (like.ndim - 1))


def _panels(triangle: Triangle) -> Iterator[tuple[Array, int, int]]:
    first = 0
    for panel in triangle:
        yield panel, first, first + len(panel)
        first += len(panel)
