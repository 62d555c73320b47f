"""The solver of every least-squares problem in a fit: directly if it is linear, and otherwise by steps."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jilc.fitting.shapes import Matrix, Vector


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A fit's matrices are small. More threads slow it, and severalfold if the computer has other work."""
    with threadpool_limits(1, "blas"):
        yield


def least_squares(matrix: Matrix, target: Float[np.ndarray, "rows *k"]) -> Float[np.ndarray, "columns *k"]:
    size = np.maximum(np.sqrt(np.einsum("ij,ij->j", matrix, matrix)), 1e-300)
    solution = scipy.linalg.lstsq(
        matrix / size, target, cond=1e-14, lapack_driver="gelsy", check_finite=False
    )
    return (solution[0].T / size).T


def levenberg_marquardt(
    residual: Callable[[Vector], Vector],
    z: Vector,
    steps: int,
    slopes: Callable[[Vector], Matrix] | None = None,
    width: Vector | float = 1.0,
    centre: Vector | float = 0.0,
    damping: float = 1e-6,
    tolerance: float = 0.0,
    difference: float = 1e-3,
) -> tuple[Vector, float]:
    """Minimise |residual(z)|² + |(z - centre) / width|², for a residual in units of its noise.

    Returns the point reached, and the damping there, as a share of the mean curvature.

    Args:
        slopes: the Jacobian of -residual, times `width`. By default it is found from steps of `difference`.
        tolerance: the share of the cost that a step must gain, for another to follow.
    """

    def cost_of(z: Vector, left: Vector) -> float:
        return float(left @ left + np.sum(((z - centre) / width) ** 2))

    def differences(z: Vector) -> Matrix:
        return (
            np.column_stack([left - residual(z + step) for step in difference * width * np.eye(len(z))])
            / difference
        )

    cost = cost_of(z, left := residual(z))
    for _ in range(steps):
        jacobian = (slopes or differences)(z)
        curvature, axes = curvature_of(jacobian)
        downhill = jacobian.T @ left - (z - centre) / width
        for _ in range(12):
            inverse = 1 / (curvature + 1 + damping * (curvature.mean() + 1))
            step = axes @ (inverse * (axes.T @ downhill))
            # Geodesic acceleration bends the step along the narrow, curved valleys of these problems.
            bend = 20 * ((residual(z + 0.1 * width * step) - left) / 0.1 + jacobian @ step)
            correction = axes @ (inverse * (axes.T @ (jacobian.T @ bend))) / 2
            if np.linalg.norm(correction) < 0.75 * np.linalg.norm(step):
                step = step + correction
            moved = z + width * step
            if (lower := cost_of(moved, there := residual(moved))) < cost:
                break
            damping = max(6 * damping, 0.1 / (curvature.mean() + 1), 1e-18)
        else:
            return z, 1e-6
        gained, z, left, cost, damping = cost - lower, moved, there, lower, damping / 6
        if gained < max(0.01, tolerance * cost):
            break
    return z, damping


def curvature_of(slopes: Matrix) -> tuple[Vector, Matrix]:
    """The eigenvalues and eigenvectors of slopesᵀ·slopes."""
    normal = slopes.T @ slopes
    if not np.isfinite(normal).all():
        return np.zeros(len(normal)), np.eye(len(normal))
    if np.trace(normal) < 1e14 or len(slopes) < len(normal):
        values, axes = np.linalg.eigh(normal)
        return np.maximum(values, 0), axes
    # Nearly exact data: the product has rounded away the directions that the data hardly fix.
    _, sizes, rows = scipy.linalg.svd(np.linalg.qr(slopes, mode="r"), lapack_driver="gesvd")
    return sizes**2, rows.T
