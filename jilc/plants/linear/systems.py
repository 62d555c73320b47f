"""Sample a linear system, differentiably."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.checks import Value
from jilc.numerics.shapes import Matrices
from jilc.numerics.small_matrices import matmul

Coefficients = dict[str, Value]
"""Either num and den, in falling powers of s or z, or A, B, C and perhaps D."""


def widened(system: Matrices) -> Matrices:
    """With axes for the inputs and the outputs, even if there is one of each."""
    A, B, C, D = system
    return system if B.ndim == 2 else Matrices(A, B[:, None], C[None], D[None, None])


def narrowed(system: Matrices) -> Matrices:
    """Undo `widened`."""
    A, B, C, D = system
    return Matrices(A, B[:, 0], C[0], D[0, 0]) if D.shape == (1, 1) else system


def in_units(system: Matrices, inputs: Value, outputs: Value) -> Matrices:
    """The widened system between signals that are divided by these sizes."""
    A, B, C, D = map(jnp.asarray, widened(system))
    return Matrices(A, B * inputs[None], C / outputs[:, None], D * inputs[None] / outputs[:, None])


def control(system: Matrices, x: Array, error: Array) -> tuple[Array, Array]:
    """One step of a discrete system, such as a controller: its next state and its output."""
    if system.B.ndim == 2:
        A, B, C, D = (jnp.sum(part * v[None], axis=1) for part, v in zip(system, (x, error) * 2, strict=True))
        return A + B, C + D
    return jnp.sum(system.A * x[None], axis=1) + system.B * error, jnp.sum(system.C * x) + system.D * error


def per_sample(coefficients: Coefficients, dt: float | None) -> Matrices:
    """The matrices of a discrete system or, given `dt`, of a continuous one with time counted in samples."""
    given = {name: jnp.asarray(value, dtype=float) for name, value in coefficients.items()}
    if "num" in given:
        return _companion(given["num"], given["den"], dt or 1.0)
    A, B = given["A"] * (dt or 1.0), given["B"] * (dt or 1.0)
    return Matrices(A, B, given["C"], given.get("D", jnp.zeros((*given["C"].shape[:-1], *B.shape[1:]))))


def tustin(coefficients: Coefficients, dt: float) -> Matrices:
    """The discrete matrices of a continuous system under s = (2/dt)·(z - 1)/(z + 1)."""
    A, B, C, D = per_sample(coefficients, dt)
    inverse = jnp.linalg.inv(jnp.eye(len(B)) - A / 2)
    into = matmul(inverse, B)
    return Matrices(2 * inverse - jnp.eye(len(B)), into, matmul(C, inverse), D + matmul(C, into) / 2)


def sampled(coefficients: Coefficients, hold: float | None) -> Matrices:
    """The discrete matrices. `hold` is the zero-order hold of a continuous system; None if discrete."""
    A, B, C, D = per_sample(coefficients, hold)
    if hold is None or not B.size:
        return Matrices(A, B, C, D)
    n, columns = len(B), B.reshape(len(B), -1)
    # B is taken out at unit size, so that the input's units do not set the number of squarings.
    size = jnp.maximum(jnp.max(jnp.abs(columns), axis=0, keepdims=True), jnp.finfo(B.dtype).tiny)
    exponential = jax.scipy.linalg.expm(
        jnp.pad(jnp.hstack([A, columns / size]), [(0, size.size), (0, 0)]), max_squarings=40
    )
    return Matrices(exponential[:n, :n], (exponential[:n, n:] * size).reshape(B.shape), C, D)


def _companion(num: Array, den: Array, dt: float) -> Matrices:
    # Time is counted in samples, which keeps the companion matrix well scaled.
    n = len(den) - 1
    powers = dt ** np.arange(n + 1.0)
    num, den = jnp.pad(num, (n + 1 - len(num), 0)) * powers / den[0], den * powers / den[0]
    first = (jnp.arange(n) == 0).astype(float)
    return Matrices(jnp.eye(n, k=-1) - jnp.outer(first, den[1:]), first, num[1:] - num[0] * den[1:], num[0])
