"""One state-space system from a matrix of systems that each have one input and one output."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy

from jilc.plants.linear.systems import Matrices, widened

Grid = Sequence[Sequence[Matrices | None]]
"""A row for each output and a column for each input. None is no path."""

_NEGLIGIBLE = 1e-9


def side_by_side(systems: Sequence[Matrices]) -> Matrices:
    """Systems that do not touch each other. They may be traced."""
    from jax.scipy.linalg import block_diag

    parts = zip(*(map(jnp.asarray, widened(system)) for system in systems), strict=True)
    return Matrices(*(block_diag(*part) for part in parts))


def joined(grid: Grid) -> Matrices:
    """Every entry keeps its own states."""
    places = [(i, j, each) for i, row in enumerate(grid) for j, each in enumerate(row) if each is not None]
    size = max(1, sum(len(each.B) for *_, each in places))
    A, B, C = np.zeros((size, size)), np.zeros((size, len(grid[0]))), np.zeros((len(grid), size))
    D, end = np.zeros((len(grid), len(grid[0]))), 0
    for i, j, each in places:
        own = slice(end, end := end + len(each.B))
        A[own, own], B[own, j], C[i, own], D[i, j] = each
    return Matrices._make((A, B, C, D))


def realisation(num: np.ndarray, den: np.ndarray) -> Matrices:
    """The controller form of num/den, balanced."""
    order = len(den) - 1
    num, den = np.pad(num, (order + 1 - len(num), 0)) / den[0], den / den[0]
    first = np.eye(1, order)[0]
    A, C = np.eye(order, k=-1) - np.outer(first, den[1:]), num[1:] - num[0] * den[1:]
    if not order:
        return Matrices._make((A, first, C, num[0]))
    A, (sizes, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    return Matrices._make((A, first / sizes, C * sizes, num[0]))


def without_hidden_growth(system: Matrices, continuous: bool) -> Matrices:
    """An unstable pole that several entries share must be one mode, or no controller could hold it."""
    A, B, C, D = (np.asarray(part) for part in system)
    poles = np.linalg.eigvals(A)
    if not np.any(poles.real > 1e-6 * np.abs(poles).max() if continuous else np.abs(poles) > 1 + 1e-6):
        return system
    A, B, C = _reachable(A, B, C)
    A, C, B = (part.T for part in _reachable(A.T, C.T, B.T))
    return Matrices._make((A, B, C, D))


def _reachable(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The part of a system that its inputs move, by Arnoldi's method."""
    basis, waiting = np.zeros((len(A), 0)), list(B.T)
    while waiting and basis.shape[1] < len(A):
        given = left = waiting.pop(0)
        for _ in range(2):
            left = left - basis @ (basis.T @ left)
        if np.linalg.norm(left) > _NEGLIGIBLE * np.linalg.norm(given):
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
            waiting.append(A @ basis[:, -1])
    return basis.T @ A @ basis, basis.T @ B, C @ basis
