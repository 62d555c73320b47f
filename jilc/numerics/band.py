"""A strictly lower triangular matrix that keeps only its first few diagonals.

It has the functions of `triangle`. `band[t, j, *batch]` is the entry in row t and column t - 1 - j. Entries
before column 0 only ever meet zeros.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc.checks import Value
from jilc.numerics.shapes import Signal


def from_response(response: Value, size: int, width: int, batch: tuple[int, ...]) -> Array:
    """From a number that fills the band, an impulse response or a matrix."""
    response, rows, lags = jnp.asarray(response), jnp.arange(size)[:, None], jnp.arange(1, width + 1)[None]
    if response.ndim == 2:
        response = response[rows, jnp.maximum(rows - lags, 0)]
    elif response.ndim:
        response = response[lags]
    band = jnp.where(rows >= lags, response, 0)
    return jnp.broadcast_to(band.reshape(size, width, *[1] * len(batch)), (size, width, *batch))


def to_matrix(band: Array, diagonal: Signal) -> Float[Array, "N N *batch"]:
    size, width = band.shape[:2]
    rows, whole = jnp.arange(size)[:, None], jnp.concatenate([diagonal[:, None], band], axis=1)
    matrix = jnp.zeros((size, size + width, *diagonal.shape[1:]), band.dtype)
    return matrix.at[rows, rows + width - jnp.arange(width + 1)[None]].set(whole)[:, width:]


def solve_blocks(band: Array, gain: Float[Array, "N m p runs"], target: Float[Array, "N p runs"]) -> Array:
    """`solve`, where the first two axes of the batch make each entry a block."""

    def substitute(recent: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x = jnp.sum(row[1] * (row[2] - jnp.sum(row[0] * recent[:, None], axis=(0, 2)))[None], axis=1)
        return jnp.concatenate([x[None], recent])[:-1], x

    return jax.lax.scan(substitute, jnp.zeros_like(band[0, :, 0]), (band, gain, target))[1]


def earlier(x: Signal, width: int) -> Array:
    """The samples of x that each row of a band meets."""
    padded = jnp.concatenate([jnp.zeros((width, *x.shape[1:]), x.dtype), x])
    return padded[jnp.arange(len(x))[:, None] + jnp.arange(width - 1, -1, -1)[None]]


def multiply(band: Array, x: Signal) -> Signal:
    return jnp.sum(band * earlier(x, band.shape[1]), axis=1)


def rank_one_update(band: Array, keep: Signal, left: Signal, right: Signal) -> Array:
    return keep[:, None] * band + left[:, None] * earlier(right, band.shape[1])


def solve(band: Array, gain: Signal, target: Signal) -> Signal:
    """The x with x = gain · (target - L x), by forward substitution."""

    def substitute(recent: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x = row[1] * (row[2] - jnp.sum(row[0] * recent, axis=0))
        return jnp.concatenate([x[None], recent])[:-1], x

    return jax.lax.scan(substitute, jnp.zeros_like(band[0]), (band, gain, target))[1]
