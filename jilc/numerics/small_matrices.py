"""Algebra on matrices with a row or column for each channel. Their two axes come first, and a batch follows.

It is written out as sums of products, which fuse into the loops around them. LAPACK would be a call for each
matrix, and its batched form can starve several devices of threads.
"""

import jax.numpy as jnp
from jaxtyping import Array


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
    if len(matrix) == 1:
        return right / matrix
    top, rest = matrix[:1, 1:] / matrix[:1, :1], right[:1] / matrix[:1, :1]
    below = solve(matrix[1:, 1:] - matrix[1:, :1] * top, right[1:] - matrix[1:, :1] * rest)
    return jnp.concatenate([rest - product(top, below), below])


def inverse(matrix: Array) -> Array:
    return solve(matrix, jnp.broadcast_to(identity(matrix), matrix.shape))


def pivots(matrix: Array) -> Array:
    """Those of Gaussian elimination, [k, *batch]. A symmetric matrix is positive definite if they all are."""
    first = matrix[:1, :1]
    if len(matrix) == 1:
        return first[0]
    rest = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / jnp.where(first == 0, 1, first)
    return jnp.concatenate([first[0], pivots(rest)])


def matmul(a: Array, b: Array) -> Array:
    """a @ b with every digit. By default, a recent GPU rounds float32 factors to ten bits."""
    return jnp.matmul(a, b, precision="highest")
