"""A state-space system with a given impulse response, by Ho and Kalman's method."""

import numpy as np
import scipy

from jilc.plants.linear.system_grid import joined
from jilc.plants.linear.systems import Matrices, narrowed

MOST_STATES = 48


def realised_paths(response: np.ndarray) -> tuple[Matrices, float]:
    """`realised` for a response [T] or [T, outputs, inputs], a path at a time, with the largest miss."""
    paths = np.moveaxis(response.reshape(len(response), *(response.shape[1:] or (1, 1))), 0, -1)
    found = [[realised(path) if path.any() else (None, 0.0) for path in row] for row in paths]
    system = joined([[each for each, _ in row] for row in found])
    return narrowed(system), max(miss for row in found for _, miss in row)


def realised(response: np.ndarray) -> tuple[Matrices, float]:
    """The system, in the form of `stepwise`, and the share of the response by which it misses."""
    half = (len(response) - 1) // 2

    def hankel_times(block: np.ndarray) -> np.ndarray:
        return scipy.signal.fftconvolve(response[1 : 2 * half, None], block[::-1], "valid", axes=0)

    # The Hankel matrix is symmetric, and a few random products span all of it that matters.
    basis = np.random.default_rng(0).normal(size=(half, MOST_STATES + 8))
    for _ in range(2):
        basis = np.linalg.qr(hankel_times(basis))[0]
    left, sizes, right = np.linalg.svd(hankel_times(basis), full_matrices=False)
    order = int(np.clip(np.sum(sizes > 1e-12 * sizes[0]), 1, MOST_STATES))
    found = []
    for n in sorted({order, *range(order, 0, -8)}):
        seen = left[:, :n]
        A, B = np.linalg.lstsq(seen[:-1], seen[1:])[0], sizes[:n] * (right[:n] @ basis[0])
        found.append(Matrices(A, B, seen[0], response[0]))
    return min(((system, _miss(system, response)) for system in found), key=lambda pair: pair[1])


def _miss(system: Matrices, response: np.ndarray) -> float:
    states, power = np.asarray(system.B)[:, None], np.asarray(system.A)
    with np.errstate(all="ignore"):
        while states.shape[1] < len(response):
            states, power = np.hstack([states, power @ states]), power @ power
        miss = np.linalg.norm((system.C @ states)[: len(response) - 1] - response[1:])
    return float(np.nan_to_num(miss / np.linalg.norm(response), nan=np.inf))
