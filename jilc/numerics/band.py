"""A strictly lower triangular matrix of blocks that keeps only its first few diagonals.

It has the functions of `triangle`. `band[t, j]` is the block in row t and column t - 1 - j. Entries before
column 0 only ever meet zeros.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc.numerics.shapes import Blocks, Signal
from jilc.numerics.small_matrices import times

Band = Float[Array, "N width outputs inputs runs"]


def from_entries(entries: Callable[[Array, Array], Array], size: int, width: int) -> Band:
    rows = jnp.arange(size)[:, None]
    return entries(rows, rows - jnp.arange(1, width + 1)[None])


def entries_of(band: Band, rows: Array, columns: Array) -> Float[Array, "*where outputs inputs runs"]:
    beyond = jnp.pad(band, [(0, 0), (0, 1), *[(0, 0)] * 3])
    return beyond[rows, jnp.clip(rows - 1 - columns, 0, band.shape[1])]


def to_matrix(band: Band, diagonal: Blocks) -> Float[Array, "N N outputs inputs runs"]:
    size, width = band.shape[:2]
    rows, whole = jnp.arange(size)[:, None], jnp.concatenate([diagonal[:, None], band], axis=1)
    matrix = jnp.zeros((size, size + width, *diagonal.shape[1:]), band.dtype)
    return matrix.at[rows, rows + width - jnp.arange(width + 1)[None]].set(whole)[:, width:]


def multiply(band: Band, x: Signal, near: tuple[Signal, Signal] | None = None) -> Blocks:
    return jnp.sum(band * _earlier(band, x)[:, :, None], axis=1)


def row_sums(band: Band, x: Signal) -> Signal:
    return x + jnp.sum(_earlier(band, x), axis=1)


def rank_one_update(band: Band, keep: Blocks, left: Blocks, right: Signal) -> Band:
    return keep[:, None] * band + left[:, None] * _earlier(band, right)[:, :, None]


def solve(band: Band, gain: Float[Array, "N inputs outputs runs"], target: Signal) -> Signal:
    def substitute(recent: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        rest = row[2] - jnp.sum(row[0] * recent[:, None], axis=(0, 2))
        return jnp.concatenate([times(row[1], rest)[None], recent])[:-1], rest

    return jax.lax.scan(substitute, jnp.zeros_like(band[0, :, 0]), (band, gain, target))[1]


def _earlier(band: Band, x: Signal) -> Float[Array, "N width channels runs"]:
    """The samples of x that each row meets."""
    width = band.shape[1]
    padded = jnp.concatenate([jnp.zeros((width, *x.shape[1:]), x.dtype), x])
    return padded[jnp.arange(len(x))[:, None] + jnp.arange(width - 1, -1, -1)[None]]
