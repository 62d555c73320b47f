"""A strictly lower triangular matrix, laid out for speed.

It is stored by columns, as a few panels that skip most of the zeros: `panel[j, t, *batch]` is the entry in
column first + j and row first + t. Every inner loop is then element-wise over the rows and the batch,
which XLA vectorises. Sums along a row, which it does not, never occur.
"""

from collections.abc import Iterator
from itertools import pairwise

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc.learners.base import Signal

Triangle = tuple[Array, ...]


def from_matrix(matrix: Float[Array, "N N"], batch: tuple[int, ...]) -> Triangle:
    size = len(matrix)
    # More panels skip more zeros, and take longer to compile.
    count = min(size, 2 if size < 128 else 4)
    columns = jnp.tril(matrix, -1).T.reshape(size, size, *[1] * len(batch))
    edges = [size * i // count for i in range(count + 1)]
    return tuple(jnp.broadcast_to(columns[a:b, a:], (b - a, size - a, *batch)) for a, b in pairwise(edges))


def to_matrix(triangle: Triangle, diagonal: Signal) -> Float[Array, "N N *batch"]:
    batch = [(0, 0)] * (diagonal.ndim - 1)
    columns = jnp.concatenate([jnp.pad(panel, [(0, 0), (a, 0), *batch]) for panel, a, _ in _panels(triangle)])
    steps = jnp.arange(len(diagonal))
    return jnp.swapaxes(columns, 0, 1).at[steps, steps].set(diagonal)


def multiply(triangle: Triangle, x: Signal) -> Signal:
    """L x."""
    total = jnp.zeros_like(x)
    for panel, a, b in _panels(triangle):
        below, _ = jax.lax.scan(
            lambda acc, pair: (acc + pair[0] * pair[1][None], None), total[a:], (panel, x[a:b])
        )
        total = jnp.concatenate([total[:a], below])
    return total


def rank_one_update(triangle: Triangle, keep: Signal, left: Signal, right: Signal) -> Triangle:
    """The strictly lower part of diag(keep) L + left rightᵀ."""
    panels = []
    for panel, a, b in _panels(triangle):
        below = jnp.arange(panel.shape[1])[None] > jnp.arange(b - a)[:, None]
        updated = keep[None, a:] * panel + left[None, a:] * right[a:b, None]
        panels.append(jnp.where(below.reshape(*below.shape, *[1] * (left.ndim - 1)), updated, 0))
    return tuple(panels)


def solve(triangle: Triangle, gain: Signal, target: Signal) -> Signal:
    """The x with x = gain · (target - L x), by forward substitution."""

    def eliminate(rest: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        row, entries, row_gain = column
        x = row_gain * jax.lax.dynamic_index_in_dim(rest, row, keepdims=False, allow_negative_indices=False)
        return rest - x[None] * entries, x

    pieces = []
    for panel, a, b in _panels(triangle):
        target, piece = jax.lax.scan(eliminate, target, (jnp.arange(b - a), panel, gain[a:b]))
        target = target[b - a :]
        pieces.append(piece)
    return jnp.concatenate(pieces)


def _panels(triangle: Triangle) -> Iterator[tuple[Array, int, int]]:
    first = 0
    for panel in triangle:
        yield panel, first, first + len(panel)
        first += len(panel)
