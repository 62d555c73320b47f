"""Algebra on matrices with a row or column for each channel. Their two axes come first, and a batch follows.

It is written out as sums of products, which fuse into the loops around them. LAPACK would be a call for each
matrix, and its batched form can starve several devices of threads.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jilc.checks import Value

_UNROLLED = 3
"""XLA unrolls a loop over so many channels. Beyond that, the time to compile does not grow with them."""


def times(matrix: Inexact[Array, "*#time a b #runs"], x: Inexact[Array, "*#time b runs"]) -> Array:
    """matrix·x, at each step and in each run. The channels come last but one."""
    if (count := x.shape[-2]) == 1:
        return matrix[..., 0, :] * x
    if count > _UNROLLED:
        return jnp.sum(matrix * x[..., None, :, :], axis=-2)
    # On a CPU, XLA does not vectorise so short a reduction.
    terms = jnp.moveaxis(matrix * x[..., None, :, :], -2, 0)
    return jax.lax.scan(lambda total, term: (total + term, None), terms[0], terms[1:], unroll=True)[0]


def product(left: Array, right: Array) -> Array:
    return jnp.sum(left[:, :, None] * right[None], axis=1)


def adjoint(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1).conj()


def diagonal(entries: Array) -> Array:
    """The matrix with these entries, [k, *batch], on its diagonal."""
    return identity(entries[:, None]) * entries[:, None]


def identity(like: Array) -> Array:
    """With as many rows as `like`, and shaped to be added to it."""
    return jnp.eye(len(like), dtype=like.dtype).reshape(len(like), len(like), *[1] * (like.ndim - 2))


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right. It does not pivot, so the matrix's Hermitian part must be positive definite."""
    return right / matrix if len(matrix) == 1 else _eliminated(matrix, right)[0]


def inverse(matrix: Array) -> Array:
    return solve(matrix, jnp.broadcast_to(identity(matrix), matrix.shape))


def pivots(matrix: Array) -> Array:
    """Those of Gaussian elimination, [k, *batch]. A symmetric matrix is positive definite if they all are."""
    return matrix[0] if len(matrix) == 1 else _eliminated(matrix, matrix[:, :0])[1]


def right_inverse(wide: Array) -> Array:
    """Of a matrix whose rows are independent."""
    return 1 / wide if wide.shape[1] == 1 else adjoint(solve(product(wide, adjoint(wide)), wide))


def _eliminated(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The solution and the pivots, by Gauss and Jordan."""
    size, batch = len(matrix), jnp.broadcast_shapes(matrix.shape[2:], right.shape[2:])
    both = jnp.concatenate([jnp.broadcast_to(x, (*x.shape[:2], *batch)) for x in (matrix, right)], axis=1)
    rows = jnp.arange(size).reshape(-1, *[1] * (both.ndim - 1))

    def clear(both: Array, i: Array) -> tuple[Array, Array]:
        row, column = (jax.lax.dynamic_index_in_dim(both, i, k, allow_negative_indices=False) for k in (0, 1))
        pivot = jax.lax.dynamic_index_in_dim(row, i, 1, allow_negative_indices=False)
        return jnp.where(rows == i, row / pivot, both - column * (row / pivot)), pivot[0, 0]

    both, found = jax.lax.scan(clear, both, jnp.arange(size), unroll=size <= _UNROLLED)
    return both[:, size:], found


def matmul(a: Array, b: Array) -> Array:
    """a @ b with every digit. By default, a recent GPU rounds float32 factors to ten bits."""
    return jnp.matmul(a, b, precision="highest")


def apply_matrix(matrix: Inexact[Array, "M N"], x: Inexact[Array, "N *rest"]) -> Inexact[Array, "M *rest"]:
    """Along the first axis, with every digit."""
    return jnp.tensordot(matrix, x, 1, precision="highest")


def square_root(x: Array) -> Array:
    """With a slope of zero at zero, where the true one is infinite."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def diagonal_of(lifted: Value) -> Value:
    """Of a triangular matrix. A number or an impulse response stands for one, and gives a number."""
    return lifted.diagonal() if lifted.ndim == 2 else lifted.reshape(-1)[0]
