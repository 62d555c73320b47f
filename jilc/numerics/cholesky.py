"""The inverse of a Cholesky factor, by matrix products alone.

LAPACK's threads wait for each other by spinning. On a machine with one other busy process, a loop of its
calls on matrices of 150 rows ran thirty times slower.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc.numerics.small_matrices import matmul

_BLOCK = 16


def inverse_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangle R with RᵀR = matrix⁻¹. It is NaN unless the matrix is positive definite."""
    size = len(matrix)
    block = _BLOCK if size > 2 * _BLOCK else 1
    whole = -(-size // block) * block
    rows = jnp.arange(whole)[:, None]

    def eliminate(both: Array, start: Array) -> tuple[Array, Array]:
        """Row operations turn [matrix, I] into [Lᵀ, L⁻¹]."""
        own = jax.lax.dynamic_slice_in_dim(both, start, block)
        pivot = jax.lax.dynamic_slice_in_dim(own, start, block, axis=1)
        own = own / jnp.sqrt(pivot) if block == 1 else matmul(inverse_root(pivot), own)
        below = jnp.where(rows >= start + block, own[:, :whole].T, 0)
        return both - (below * own if block == 1 else matmul(below, own)), own[:, whole:]

    same = jnp.eye(whole, dtype=matrix.dtype)
    first = jnp.hstack([same.at[:size, :size].set(matrix), same])
    return jax.lax.scan(eliminate, first, jnp.arange(0, whole, block))[1].reshape(whole, whole)[:size, :size]
