"""Whether floating point can reach the limit that the theory promises."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy

from jilc.certificate.trial_map import Course, follow
from jilc.checks import Value
from jilc.plants.base import Plant
from jilc.simulation.analysis.jacobians import forwards
from jilc.simulation.analysis.lifted import respond, slopes_along
from jilc.simulation.analysis.survey import scored_error
from jilc.simulation.problem import Problem
from jilc.simulation.trials import BLOWUP
from jilc.sizes import rms

PATIENCE = 10_000
"""The trials within which the error must come within a thousandth of its limit, as a share of the first."""

NEAR = 1e-3
TOO_SLOW = "Learning is so slow that its steps are lost in round-off. Raise its gain, or lower lam."


def working_eps() -> float:
    return float(jnp.finfo(float).eps)


class Linearised(NamedTuple):
    """A plant along the tracking input, for inputs u0 + directions·x. The scored error is `error` - G·x.

    Attributes:
        directions: changes of the input, [T, *inputs, n]. Between scaled signals they are orthogonal.
        coordinates: the matrix that gives x back from a flattened change of the input.
        slopes, first: the response to each direction, and the first error, over the whole trial and unscored.
        scale: the first RMS error or, if u0 already tracks, a small share of the reference.
        tolerance: the RMS error that counts as zero.
    """

    directions: Value
    coordinates: Value
    slopes: Value
    first: Value
    u0: Value
    G: Value
    error: Value
    scale: float
    tolerance: float

    @classmethod
    def of(
        cls,
        problem: Problem,
        plant: Plant,
        u: np.ndarray,
        scales: Value = 1.0,
        span: np.ndarray | None = None,
        delay: int = 0,
    ) -> Self:
        """`span` has orthogonal columns of scaled inputs.

        By default, each input that reaches an output is one, if a learner with this `delay` changes it.
        """
        # Unlike `replace`, this keeps the problem's structure, and with it the programs of the survey.
        problem = eqx.tree_at(
            lambda p: (p.plant, p.limits), problem, (plant, None), is_leaf=lambda x: x is None
        )
        scales, whole = (scales + np.zeros(u.shape)).reshape(-1, 1), span is None
        span = (
            np.eye(u.size, u[max(problem.delay, delay) :].size)
            if span is None
            else np.pad(span, [(0, u.size - len(span)), (0, 0)])
        )
        pushes = np.column_stack([scales * span, (u - problem.u0).ravel()])
        with np.errstate(all="ignore"):
            if whole:
                lifted = slopes_along(problem, u).reshape(-1, u.size)
                moved = np.column_stack([(lifted * scales.T)[:, : span.shape[1]], lifted @ pushes[:, -1]])
            else:
                moved = np.column_stack(
                    [np.ravel(forwards(problem, u, push.reshape(u.shape))) for push in pushes.T]
                )
            moved = moved.reshape(*problem.reference[1:].shape, -1).astype(float)
            slopes, first = (
                moved[..., :-1],
                (problem.reference - np.asarray(respond(problem, u), float))[1:] + moved[..., -1],
            )
        coordinates = (span / scales).T / np.sum(span**2, axis=0)[:, None]
        scored = map(problem.scoring.scored, (slopes, first))
        return cls(
            pushes[:, :-1].reshape(*u.shape, -1),
            coordinates,
            slopes,
            first,
            problem.u0,
            next(scored),
            next(scored),
            *sizes_of(problem),
        )

    def moved(self, x: np.ndarray) -> Self:
        """The same plant, from a later input."""
        return self._replace(
            u0=self.u0 + self.directions @ x,
            first=self.first - self.slopes @ x,
            error=self.error - self.G @ x,
        )

    def within(self, kept: np.ndarray) -> Self:
        """Along some of the directions."""
        parts = {name: getattr(self, name)[..., kept] for name in ("directions", "slopes", "G")}
        return self._replace(coordinates=self.coordinates[kept], **parts)

    @property
    def gain(self) -> float:
        """A bound on how far a change of the input moves any output."""
        return float(np.abs(self.G).sum(axis=1).max())

    @property
    def first_gain(self) -> float:
        """The largest effect that an input has when it first shows.

        A direction that spans many has no such time.
        """
        if np.count_nonzero(self.coordinates) > len(self.coordinates):
            return np.inf
        return float(np.abs(self.G[np.argmax(self.G != 0, axis=0), np.arange(self.G.shape[1])]).max())

    @property
    def exact_change(self) -> np.ndarray:
        """The change of the input that removes the whole error."""
        if not (np.isfinite(self.G).all() and np.isfinite(self.error).all() and np.diagonal(self.G).all()):
            return np.array([np.inf])
        return scipy.linalg.solve_triangular(self.G, self.error, lower=True)


def sizes_of(problem: Problem) -> tuple[float, float]:
    """The `scale` and `tolerance` of `Linearised`."""
    eps, reference = working_eps(), rms(problem.scoring.in_scales(problem.reference))
    scale = max(rms(scored_error(problem)), eps**0.5 * reference)
    return scale, eps ** (1 / 3) * scale + 100 * eps * reference


def astronomical(plant: Linearised, change: np.ndarray) -> str | None:
    """Whether the limit needs a change of the input out of all proportion to the error that it removes."""
    size = float(np.nan_to_num(np.abs(change).max(), nan=np.inf, posinf=np.inf))
    # An unstable plant's gain is astronomical itself, which is another fault.
    gain = min(plant.gain, BLOWUP**0.5 * plant.first_gain)
    if gain * size <= BLOWUP * max(np.abs(plant.error).max(), plant.scale):
        return None
    return (
        f"The input at the limit is astronomically large ({size:.2g}), as when "
        "the plant has an unstable zero, so floating point cannot reach it. A Q filter, or NormOptimalILC "
        "with rho, keeps the input small."
    )


def swamped(plant: Linearised, M: np.ndarray, course: Course) -> str | None:
    """Whether the growth on the way, or the round-off that it amplifies, keeps the error from its limit."""
    rounding = working_eps() * max(
        np.abs(plant.coordinates @ plant.u0.ravel()).max(), np.abs(course.change).max()
    )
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
    missed = rms(plant.G @ np.linalg.solve(np.eye(len(M)) - M, lost))
    return None if missed <= plant.tolerance else TOO_SLOW


def lingers(plant: Linearised, M: np.ndarray, step: np.ndarray, limit: float) -> str | None:
    """Whether the RMS error comes to its `limit` too late for any machine."""
    last = follow(M, step, plant.G, plant.error, PATIENCE).last
    if abs(last - limit) <= max(NEAR * plant.scale, plant.tolerance):
        return None
    return (
        f"It converges in theory, but too slowly for a machine: after {PATIENCE:,} trials the RMS error is "
        f"still about {last:.3g}. Raise the learner's gain, or lower lam."
    )
