"""Levenberg-Marquardt on the simulation error, with a Gaussian prior whose widths the data set.

The widths follow MacKay's evidence updates: a group of unknowns that the data do not call for shrinks to
nothing. As the residuals vanish so does the prior's pull, and a noise-free record is fitted exactly.
"""

import abc
import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

from jilc.fitting.validation.residuals import Misfit, misfit, whitened
from jilc.plants.base import Plant

FIXED = -1
"""The group of the unknowns whose prior width stays as it is."""
_STEPS_PER_ROUND = 8


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A fit's matrices are small. More threads slow it, and severalfold if the computer has other work."""
    with threadpool_limits(1, "blas"):
        yield


class Objective(abc.ABC):
    """A model's outputs on some records, as a function of a vector z of unknowns with a prior around zero.

    Attributes:
        y: the measured outputs of all records, end to end, in units of `scale`.
        first: which of them begin a record.
        width, groups: the prior's standard deviations, and which unknowns share one that may change.
        precision: the rounding error of a simulation.
    """

    y: np.ndarray
    first: np.ndarray
    width: np.ndarray
    groups: np.ndarray
    precision: float
    scale: float

    @abc.abstractmethod
    def outputs(self, z: np.ndarray, shaken: bool = False) -> np.ndarray:
        """The simulated outputs. `shaken` adds a fixed, broadband signal to the inputs."""

    @abc.abstractmethod
    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """The derivatives of `outputs`."""

    @abc.abstractmethod
    def gains(self, z: np.ndarray) -> np.ndarray:
        """The input gain, in the user's units, at points along the records."""

    @abc.abstractmethod
    def plant(self, z: np.ndarray) -> Plant: ...

    def censored(self, simulated: np.ndarray) -> np.ndarray:
        """Where the simulation and the measurement are both past a limit of the output, and so agree."""
        return np.zeros(len(simulated), bool)

    def residual(self, z: np.ndarray) -> np.ndarray:
        simulated = self.outputs(z)
        return np.where(self.censored(simulated), 0, self.y - simulated)


class Solution(NamedTuple):
    objective: Objective
    z: np.ndarray
    width: np.ndarray
    misfit: Misfit

    @property
    def exact(self) -> bool:
        return self.misfit.rms < max(1e-9, 30 * self.objective.precision)


class Descent:
    """Minimises |whitened residual / noise|² + |(z - centre) / width|², with the noise held as it is."""

    def __init__(
        self, at: Solution, shift: np.ndarray | float = 0.0, centre: np.ndarray | float = 0.0
    ) -> None:
        self.objective, _, self.width, quality = at
        self.colour, self.shift, self.centre = quality.colour, shift, centre
        self.noise = max(quality.white * np.sqrt(quality.memory), self.objective.precision)

    def residual(self, z: np.ndarray) -> np.ndarray:
        residual = self.objective.residual(z) + self.shift
        return whitened(residual, self.objective.first, self.colour) / self.noise

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The Jacobian, for unknowns in units of their prior's width."""
        slopes = whitened(self.objective.jacobian(z), self.objective.first, self.colour)
        slopes *= (self.width / self.noise)[None]
        return slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)

    def _cost(self, z: np.ndarray, residual: np.ndarray) -> float:
        return float(residual @ residual + np.sum(((z - self.centre) / self.width) ** 2))

    def run(self, z: np.ndarray, steps: int, damping: float = 1e-6) -> tuple[np.ndarray, float]:
        """The point reached, and the damping there, as a share of the mean curvature."""
        residual = self.residual(z)
        cost = self._cost(z, residual)
        for _ in range(steps):
            slopes = self.slopes(z)
            curvature, axes = _curvature(slopes)
            downhill = slopes.T @ residual - (z - self.centre) / self.width
            for _ in range(12):
                inverse = 1 / (curvature + 1 + damping * (curvature.mean() + 1))
                step = axes @ (inverse * (axes.T @ downhill))
                # Geodesic acceleration bends the step along the narrow, curved valleys of these problems.
                bend = 20 * ((self.residual(z + 0.1 * self.width * step) - residual) / 0.1 + slopes @ step)
                correction = axes @ (inverse * (axes.T @ (slopes.T @ bend))) / 2
                if np.linalg.norm(correction) < 0.75 * np.linalg.norm(step):
                    step = step + correction
                moved = z + self.width * step
                left = self.residual(moved)
                if (lower := self._cost(moved, left)) < cost:
                    break
                damping = max(6 * damping, 0.1 / (curvature.mean() + 1), 1e-18)
            else:
                return z, 1e-6
            gained, z, residual, cost, damping = cost - lower, moved, left, lower, damping / 6
            if gained < 0.01:
                break
        return z, damping


def _curvature(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def begin(objective: Objective, z: np.ndarray) -> Solution:
    # What the model has yet to learn is not noise. Taken for correlated noise, it would let the prior win.
    quality = misfit(objective.residual(z), objective.first, 0, 0)._replace(memory=1.0)
    return Solution(objective, z, objective.width, quality)


def grown(objective: Objective, z: np.ndarray) -> Solution:
    """A beginning after some descent, during which the prior stays as wide as it is."""
    with np.errstate(all="ignore"):
        for _ in range(4):
            at = begin(objective, z)
            if np.isfinite(at.misfit.rms):
                z = Descent(at).run(z, _STEPS_PER_ROUND)[0]
    return begin(objective, z)


def rated_at(objective: Objective, z: np.ndarray) -> Solution:
    """A point that is to stay as it is."""
    with np.errstate(all="ignore"):
        return _reweighed(begin(objective, z))


def solve(at: Solution, rounds: int) -> Solution:
    """Alternate a few steps of descent with new estimates of the noise and of the prior's widths."""
    objective, damping = at.objective, 1e-4
    with np.errstate(all="ignore"):
        for _ in range(rounds if np.isfinite(at.misfit.rms) else 0):
            before, z = at, at.z
            if at.misfit.rms > 10 * objective.precision:
                z, damping = Descent(at).run(z, _STEPS_PER_ROUND, damping)
            at = _reweighed(at._replace(z=z))
            settled = abs(np.log(at.misfit.white / before.misfit.white)) < 1e-3
            if settled and abs(at.misfit.complexity - before.misfit.complexity) < 0.3:
                break
    return at


def _reweighed(at: Solution) -> Solution:
    objective, z, width, _ = at
    residual = objective.residual(z)
    at = at._replace(misfit=misfit(residual, objective.first, 0, 0))
    curvature, axes = _curvature(Descent(at).slopes(z))
    determined = axes**2 @ (curvature / (1 + curvature))
    complexity = (np.sum((z / width) ** 2) + np.sum(np.log1p(curvature))) / 2
    width = width.copy()
    for group in set(objective.groups) - {FIXED}:
        members = objective.groups == group
        factor = np.sqrt(np.sum((z / width)[members] ** 2) / max(determined[members].sum(), 1e-9))
        prior = objective.width[members]
        width[members] = np.clip(width[members] * np.clip(factor, 0.3, 3), 1e-6 * prior, 10 * prior)
    return Solution(objective, z, width, misfit(residual, objective.first, determined.sum(), complexity))
