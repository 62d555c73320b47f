"""Levenberg-Marquardt on the simulation error, with a Gaussian prior whose widths the data set.

The widths follow MacKay's evidence updates: a group of unknowns that the data do not call for shrinks to
nothing. As the residuals vanish so does the prior's pull, and a noise-free record is fitted exactly.
"""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jilc.fitting.least_squares import curvature_of, levenberg_marquardt
from jilc.fitting.patience import hurried
from jilc.fitting.shapes import Mask, Matrix, PerChannel, Series, Signals, Vector
from jilc.fitting.validation.residuals import Misfit, misfit, whitened
from jilc.plants.base import Plant

FIXED = -1
"""The group of the unknowns whose prior width stays as it is."""
_STEPS_PER_ROUND = 8


class Objective(abc.ABC):
    """A model's outputs on some records, as a function of a vector z of unknowns with a prior around zero.

    Attributes:
        y: each measured output in turn, on all records end to end, in units of its entry in `scales`.
        first: which of them begin a record.
        width, groups: the prior's standard deviations, and which unknowns share one that may change.
        precision: the rounding error of a simulation.
    """

    y: Series
    first: Mask
    width: Vector
    groups: Int[np.ndarray, " n"]
    precision: float
    scales: PerChannel

    @abc.abstractmethod
    def outputs(self, z: Vector, shaken: bool = False) -> Series:
        """The simulated outputs. `shaken` adds a fixed, broadband signal to the inputs."""

    @abc.abstractmethod
    def jacobian(self, z: Vector) -> Matrix:
        """The derivatives of `outputs`."""

    @abc.abstractmethod
    def gains(self, z: Vector) -> Float[np.ndarray, "outputs points"]:
        """The input gain, in the user's units, at points along the records."""

    @abc.abstractmethod
    def plant(self, z: Vector) -> Plant: ...

    def censored(self, simulated: Series) -> Mask:
        """Where the simulation and the measurement are both past a limit of the output, and so agree."""
        return np.zeros(len(simulated), bool)

    def residual(self, z: Vector) -> Series:
        simulated = self.outputs(z)
        return np.where(self.censored(simulated), 0, self.y - simulated)


class Solution(NamedTuple):
    objective: Objective
    z: Vector
    width: Vector
    misfit: Misfit

    @property
    def exact(self) -> bool:
        return self.misfit.rms < max(1e-9, 30 * self.objective.precision)

    @property
    def plant(self) -> Plant:
        return self.objective.plant(self.z)

    @property
    def errors(self) -> Signals:
        """In the user's units."""
        scales = self.objective.scales
        return self.objective.residual(self.z).reshape(len(scales), -1).T * scales

    @property
    def firsts(self) -> Mask:
        """Which of the `errors` begin a record."""
        return self.objective.first.reshape(len(self.objective.scales), -1)[0]


class Descent:
    """Minimises |whitened residual / noise|² + |(z - centre) / width|², with the noise held as it is."""

    def __init__(self, at: Solution, shift: Series | float = 0.0, centre: Vector | float = 0.0) -> None:
        self.objective, _, self.width, quality = at
        self.colour, self.shift, self.centre = quality.colour, shift, centre
        self.noise = max(quality.white * np.sqrt(quality.memory), self.objective.precision)

    def residual(self, z: Vector) -> Series:
        residual = self.objective.residual(z) + self.shift
        return whitened(residual, self.objective.first, self.colour) / self.noise

    def slopes(self, z: Vector) -> Matrix:
        """The Jacobian, for unknowns in units of their prior's width."""
        slopes = whitened(self.objective.jacobian(z), self.objective.first, self.colour)
        slopes *= (self.width / self.noise)[None]
        return slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, nan=0, posinf=0, neginf=0)

    def run(self, z: Vector, steps: int, damping: float = 1e-6) -> tuple[Vector, float]:
        return levenberg_marquardt(self.residual, z, steps, self.slopes, self.width, self.centre, damping)


def begin(objective: Objective, z: Vector) -> Solution:
    # What the model has yet to learn is not noise. Taken for correlated noise, it would let the prior win.
    quality = misfit(objective.residual(z), objective.first, 0, 0)._replace(memory=1.0)
    return Solution(objective, z, objective.width, quality)


def pretrained(objective: Objective, z: Vector) -> Solution:
    """A beginning after some descent, during which the prior stays as wide as it is."""
    with np.errstate(all="ignore"):
        for _ in range(4):
            at = begin(objective, z)
            if np.isfinite(at.misfit.rms):
                z = Descent(at).run(z, _STEPS_PER_ROUND)[0]
    return begin(objective, z)


def rated_at(objective: Objective, z: Vector) -> Solution:
    """A point that is to stay as it is."""
    with np.errstate(all="ignore"):
        return _reweighed(begin(objective, z))


def solve(at: Solution, rounds: int) -> Solution:
    """Alternate a few steps of descent with new estimates of the noise and of the prior's widths."""
    objective, damping = at.objective, 1e-4
    with np.errstate(all="ignore"):
        for left in reversed(range(rounds if np.isfinite(at.misfit.rms) else 0)):
            before, z = at, at.z
            if at.misfit.rms > 10 * objective.precision:
                z, damping = Descent(at).run(z, _STEPS_PER_ROUND, damping)
            at = _reweighed(at._replace(z=z))
            settled = abs(np.log(at.misfit.white / before.misfit.white)) < 1e-3
            if settled and abs(at.misfit.complexity - before.misfit.complexity) < 0.3:
                break
            if left and hurried():
                break
    return at


def _reweighed(at: Solution) -> Solution:
    objective, z, width, _ = at
    residual = objective.residual(z)
    at = at._replace(misfit=misfit(residual, objective.first, 0, 0))
    curvature, axes = curvature_of(Descent(at).slopes(z))
    determined = axes**2 @ (curvature / (1 + curvature))
    complexity = (np.sum((z / width) ** 2) + np.sum(np.log1p(curvature))) / 2
    width = width.copy()
    for group in set(objective.groups) - {FIXED}:
        members = objective.groups == group
        factor = np.sqrt(np.sum((z / width)[members] ** 2) / max(determined[members].sum(), 1e-9))
        prior = objective.width[members]
        width[members] = np.clip(width[members] * np.clip(factor, 0.3, 3), 1e-6 * prior, 10 * prior)
    return Solution(objective, z, width, misfit(residual, objective.first, determined.sum(), complexity))
