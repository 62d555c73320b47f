"""A strictly lower triangular matrix of blocks [outputs, inputs], laid out for speed.

It is stored by columns, as a few panels that skip most of the zeros: `panel[j, t]` is the block in column
first + j and row first + t. Every inner loop is then element-wise over the rows and the runs, which XLA
vectorises. Sums along a row, which it does not, never occur.

A panel's entries on and above the diagonal mean nothing. Keeping them at zero would triple an update's time.
The wide layout has one panel, and takes whole products and solves in place of the loops.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jilc import resources
from jilc.numerics.shapes import Blocks, Signal
from jilc.numerics.small_matrices import times

Triangle = tuple[Float[Array, "columns rows outputs inputs runs"], ...]


def from_entries(entries: Callable[[Array, Array], Array], size: int, width: int) -> Triangle:
    """`entries(rows, columns)` gives the blocks there. A triangle has no use for a band's `width`."""
    # More panels skip more zeros, and take longer to compile.
    count = 1 if resources.is_wide() or size < 24 else 2 if size < 128 else 4
    columns = entries(jnp.arange(size)[None], jnp.arange(size)[:, None])
    return tuple(columns[a:b, a:] for a, b in pairwise(size * i // count for i in range(count + 1)))


def entries_of(triangle: Triangle, rows: Array, columns: Array) -> Float[Array, "*where outputs inputs runs"]:
    """Only those below the diagonal mean anything."""
    return _columns(triangle)[columns, rows]


def to_matrix(triangle: Triangle, diagonal: Blocks) -> Float[Array, "N N outputs inputs runs"]:
    lag = _rows(diagonal)[:, None] - _rows(diagonal)[None]
    return jnp.where(lag > 0, jnp.swapaxes(_columns(triangle), 0, 1), jnp.where(lag == 0, diagonal[None], 0))


def multiply(triangle: Triangle, x: Signal, near: tuple[Signal, Signal] | None = None) -> Blocks:
    """L·x, with the part of each input apart.

    `near` is an offset d, and L·(x - d). With one input, a run in which d is zero needs no pass over L.
    """
    if near is None or x.shape[1] > 1 or resources.is_wide():
        return _multiply(triangle, x[:, None])
    exact = row_sums(triangle, jnp.abs(jax.lax.stop_gradient(near[0])))[-1, 0] == 0
    return _multiply_unless(exact, near[1][:, :, None], triangle, x[:, None])


def row_sums(triangle: Triangle, x: Signal) -> Signal:
    """Of the samples of x that each row meets, its diagonal included."""
    if resources.is_wide():
        return jnp.cumsum(x, axis=0)
    # On a CPU, cumsum is a tree of padded reductions, and several times slower than this loop.
    return jax.lax.scan(lambda total, row: (total + row, total + row), jnp.zeros_like(x[0]), x)[1]


def rank_one_update(triangle: Triangle, keep: Blocks, left: Blocks, right: Signal) -> Triangle:
    """The strictly lower part of diag(keep)·L + left·rightᵀ."""
    return tuple(
        keep[None, a:] * panel + left[None, a:] * right[a:b, None, None] for panel, a, b in _panels(triangle)
    )


def solve(triangle: Triangle, gain: Float[Array, "N inputs outputs runs"], target: Signal) -> Signal:
    """The r with r = target - L·gain·r, by forward substitution."""
    if resources.is_wide() and gain.shape[1:3] == (1, 1):
        matrices = jnp.moveaxis((to_matrix(triangle, gain) * gain[None])[:, :, 0, 0], -1, 0)
        right = jnp.moveaxis(target, -1, 0)
        rest = jax.lax.linalg.triangular_solve(
            matrices, right, left_side=True, lower=True, unit_diagonal=True
        )
        return jnp.moveaxis(rest, 0, -1)

    def eliminate(carry: tuple[Array, Array], column: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        # Reading the next row after the update, not before it, lets XLA update `rest` in place.
        (rest, x), (following, entries, its_gain) = carry, column
        rest = rest - times(entries, x[None])
        row = jax.lax.dynamic_index_in_dim(rest, following, keepdims=False, allow_negative_indices=False)
        return (rest, times(its_gain, row)), row

    pieces, x, later_gain = [target[:1]], times(gain[0], target[0]), jnp.concatenate([gain[1:], gain[:1]])
    for panel, a, b in _panels(triangle):
        following = jnp.minimum(jnp.arange(1, b - a + 1), len(target) - 1)
        (target, x), piece = jax.lax.scan(eliminate, (target, x), (following, panel, later_gain[a:b]))
        target = target[b - a :]
        pieces.append(piece)
    return jnp.concatenate(pieces)[:-1]


def _multiply(triangle: Triangle, x: Blocks) -> Blocks:
    total = jnp.zeros(triangle[0].shape[1:], x.dtype)
    if resources.is_wide():
        return jnp.sum(to_matrix(triangle, total) * x[None], axis=1)

    def add(total: Array, column: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, entries, weight = column
        return total + jnp.where(_rows(total) > row, entries, 0) * weight[None], None

    for panel, a, b in _panels(triangle):
        below, _ = jax.lax.scan(add, total[a:], (jnp.arange(b - a), panel, x[a:b]))
        total = jnp.concatenate([total[:a], below])
    return total


@jax.custom_jvp
def _multiply_unless(known: Bool[Array, " runs"], product: Blocks, triangle: Triangle, x: Blocks) -> Blocks:
    known = known[None, None, None]

    def compute(state: tuple[Array, Blocks]) -> tuple[Array, Blocks]:
        return jnp.array(False), jnp.where(known, state[1], _multiply(triangle, state[1]))

    # A loop that runs once, or not at all: under `vmap`, a `cond` would always run both branches.
    return jax.lax.while_loop(
        lambda state: state[0], compute, (~jnp.all(known), jnp.where(known, product, x))
    )[1]


@_multiply_unless.defjvp
def _slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Blocks, Blocks]:
    (triangle, x), (d_triangle, dx) = primals[2:], tangents[2:]
    return _multiply_unless(*primals), _multiply(d_triangle, x) + _multiply(triangle, dx)


def _columns(triangle: Triangle) -> Array:
    return jnp.concatenate(
        [jnp.pad(panel, [(0, 0), (a, 0), *[(0, 0)] * 3]) for panel, a, _ in _panels(triangle)]
    )


def _rows(like: Blocks) -> Array:
    return jnp.arange(len(like))[:, None, None, None]


def _panels(triangle: Triangle) -> Iterator[tuple[Array, int, int]]:
    first = 0
    for panel in triangle:
        yield panel, first, first + len(panel)
        first += len(panel)
