"""Whether floating point can reach the limit that the theory promises."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import scipy

from jilc.certificate.trial_map import Course, follow
from jilc.plants.base import Plant
from jilc.simulation.lifted import respond, slopes_along
from jilc.simulation.problem import Problem
from jilc.simulation.survey import rms
from jilc.simulation.trials import BLOWUP

PATIENCE = 10_000
"""The trials within which the error must come within a thousandth of its limit, as a share of the first."""

NEAR = 1e-3
TOO_SLOW = "Learning is so slow that its steps are lost in round-off. Raise its gain, or lower lam."


def working_eps() -> float:
    return float(jnp.finfo(float).eps)


class Linearised(NamedTuple):
    """A plant along the tracking input. The scored error is `error` - G·(u - u0), where u has `size` samples.

    Attributes:
        lifted: the whole Jacobian [T, T], and `first` the whole first error [T].
        scale: the first RMS error or, if u0 already tracks, a small share of the reference.
        tolerance: the RMS error that counts as zero.
    """

    lifted: np.ndarray
    first: np.ndarray
    delay: int
    u0: np.ndarray
    scale: float
    tolerance: float

    @classmethod
    def of(cls, problem: Problem, plant: Plant, u: np.ndarray) -> Self:
        problem = problem.replace(plant=plant, delay=problem.delay, limits=None)
        lifted = slopes_along(problem, u)
        with np.errstate(all="ignore"):
            first = np.asarray(problem.reference - respond(problem, u), float)[1:] + lifted @ (u - problem.u0)
        return cls(lifted, first, problem.delay, problem.u0, *sizes_of(problem))

    @property
    def G(self) -> np.ndarray:
        return self.lifted[self.delay :, : len(self.lifted) - self.delay]

    @property
    def error(self) -> np.ndarray:
        return self.first[self.delay :]

    @property
    def gain(self) -> float:
        """A bound on how far a change of the input moves any output."""
        return float(np.abs(self.lifted).sum(axis=1).max())

    @property
    def exact_change(self) -> np.ndarray:
        """The change of the input that removes the whole error."""
        if not (np.isfinite(self.G).all() and np.isfinite(self.error).all() and np.diagonal(self.G).all()):
            return np.array([np.inf])
        return scipy.linalg.solve_triangular(self.G, self.error, lower=True)


def sizes_of(problem: Problem) -> tuple[float, float]:
    """The `scale` and `tolerance` of `Linearised`."""
    eps, reference = working_eps(), rms(problem.reference)
    scale = max(
        rms(np.asarray(problem.reference - respond(problem))[1 + problem.delay :]), eps**0.5 * reference
    )
    return scale, eps ** (1 / 3) * scale + 100 * eps * reference


def astronomical(plant: Linearised, change: np.ndarray) -> str | None:
    """Whether the limit needs a change of the input out of all proportion to the error that it removes."""
    size = float(np.nan_to_num(np.abs(change).max(), nan=np.inf, posinf=np.inf))
    # An unstable plant's gain is astronomical itself, which is another fault.
    gain = min(plant.gain, BLOWUP**0.5 * float(np.abs(np.diagonal(plant.G)).max()))
    if gain * size <= BLOWUP * max(np.abs(plant.error).max(), plant.scale):
        return None
    return (
        f"The input at the limit is astronomically large ({size:.2g}), as when "
        "the plant has an unstable zero, so floating point cannot reach it. A Q filter, or NormOptimalILC "
        "with rho, keeps the input small."
    )


def swamped(plant: Linearised, M: np.ndarray, course: Course) -> str | None:
    """Whether the growth on the way, or the round-off that it amplifies, keeps the error from its limit."""
    rounding = working_eps() * max(np.abs(plant.u0).max(), np.abs(course.change).max())
    if course.peak > BLOWUP * max(plant.scale, rms(plant.error)) or not (
        rounding * plant.gain * course.amplification <= plant.tolerance
    ):
        growth = max(course.amplification, course.peak / (plant.scale or 1))
        return (
            f"Transient growth amplifies errors and round-off {growth:.2g}-fold on the way, so floating "
            "point never reaches the limit. Tune the learner, add a Q filter, or try NormOptimalILC."
        )
    # A step that is smaller than the input's rounding is lost, and with it the error that it would remove.
    lost = np.random.default_rng(0).normal(size=len(M)) * rounding
    if not course.settled:
        return TOO_SLOW
    missed = rms(plant.lifted[:, : len(M)] @ np.linalg.solve(np.eye(len(M)) - M, lost))
    return None if missed <= plant.tolerance else TOO_SLOW


def lingers(plant: Linearised, M: np.ndarray, step: np.ndarray, limit: float) -> str | None:
    """Whether the RMS error comes to its `limit` too late for any machine."""
    last = follow(M, step, plant.lifted[plant.delay :, : len(M)], plant.error, PATIENCE).last
    if abs(last - limit) <= max(NEAR * plant.scale, plant.tolerance):
        return None
    return (
        f"It converges in theory, but too slowly for a machine: after {PATIENCE:,} trials the RMS error is "
        f"still about {last:.3g}. Raise the learner's gain, or lower lam."
    )
