"""What the tuner minimises, and the limits that it keeps."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.certificate.choice import condition_of
from jilc.certificate.rehearsal import RELAPSE
from jilc.certificate.rehearser import input_peaks
from jilc.checks import Value, is_traced
from jilc.errors import InputError
from jilc.fingerprint import Fingerprint
from jilc.learners.base import Learner
from jilc.simulation.results import Run
from jilc.studies.statistics import TAIL

Objective = str | Callable[[Run], Array]

OBJECTIVES: dict[str, Callable[[Run], Array]] = {
    "final_rms": lambda run: run.rms_error[-1],
    "final_max": lambda run: run.max_error[-1],
    "average_rms": lambda run: jnp.mean(run.rms_error[1:]),
    "average_max": lambda run: jnp.mean(run.max_error[1:]),
}
OVER = ("geometric", "mean", "tail")
LIMITS = ("error growth", "peak input", "condition (19)")
EFFORT = np.array([1.75, 4.5])
"""The multiples of what tracking needs that are free of charge: in the scored trial, and on the way there."""

_PACE_WEIGHT = 0.01
_FAR_BETTER = 0.003
_DIVERGED = 100.0


class Need(NamedTuple):
    """The peak of each input that tracking takes on the undisturbed plant, and that plant's first error."""

    peak_input: Float[np.ndarray, " inputs"]
    first_rms: np.float64


class Metrics(NamedTuple):
    """How a run did, or many runs along leading axes.

    Attributes:
        value: the objective.
        cost: the objective as the search sees it, with round-off taken out and any charge added.
        violation: for each of LIMITS, the log of the run's value over the limit. Positive breaks it.
            A last entry is for the goal's `must_fall`.
        effort: the peak input of the last trial and of any, as multiples of what tracking needs.
        by_output: on several axes, each output's RMS error in the first trial and in the last.
    """

    value: Float[np.ndarray, " *runs"]
    cost: Float[np.ndarray, " *runs"]
    violation: Float[np.ndarray, "*runs limits"]
    rms_error: Float[np.ndarray, "*runs K+1"]
    peak_input: Float[np.ndarray, " *runs"]
    effort: Float[np.ndarray, "*runs 2"]
    max_estimate: Float[np.ndarray, "*runs N"] | None
    y: Float[np.ndarray, "..."]
    u: Float[np.ndarray, "..."]
    by_output: Float[np.ndarray, "*runs 2 outputs"] | None = None

    def padded(self, horizon: int) -> "Metrics":
        """Those of [points, samples], with each signal as long as y is in a trial of `horizon` steps."""

        def longer(x: np.ndarray) -> np.ndarray:
            return np.pad(x, [(0, (horizon + 1 - x.shape[2]) * (axis == 2)) for axis in range(x.ndim)])

        return self._replace(
            **jax.tree.map(longer, {"y": self.y, "u": self.u, "max_estimate": self.max_estimate})
        )

    def excess(self, trials: int, margins: np.ndarray) -> np.ndarray:
        """How far the worst realization breaks the limits, drawn in by `margins`; zero if none does."""
        worst = np.minimum((self.violation + margins).max(axis=(-2, -1)), _DIVERGED)
        lost = np.isinf(self.rms_error).mean(axis=(-2, -1))
        return np.maximum(np.maximum(worst + lost, self.relapse(trials)), 0)

    def relapse(self, trials: int) -> np.ndarray:
        """The log of how far the error rises after the tuned `trials`, over what is allowed."""
        rms = np.nan_to_num(self.rms_error, posinf=1e30).astype(float)
        negligible = np.finfo(self.rms_error.dtype).eps ** 0.4 * rms[..., 0] + 1e-300
        rise = (rms[..., -1] + negligible) / (rms[..., trials] + negligible)
        return np.minimum(np.mean(np.log(rise), axis=-1) - np.log(RELAPSE), _DIVERGED)


class Goal(eqx.Module):
    """The objective and the limits.

    Attributes:
        counts_effort: whether the search's cost has the `charge` in it.
        beta_f: set when (19) is kept on the observed estimates.
        code: what a user's objective computes, as of this tuning.
        evenness: the score hardly feels an output that is far better than the rest. From 0 to 1, this turns
            the search's cost into the geometric mean over the outputs, which still improves that one.
        must_fall: the share of its first error below which a run must end. Without it, a search would give up
            a family's hardest task for a better score on the others.
    """

    objective: Objective = eqx.field(static=True)
    over: str = eqx.field(static=True)
    scale: Value
    growth_limit: Value
    peak_input: Value
    need: Need
    counts_effort: Value
    beta_f: Value | None
    output_scales: Value = None
    evenness: Value = None
    code: Fingerprint | None = eqx.field(static=True, default=None)
    must_fall: Value = np.inf

    def measure(self, learner: Learner, run: Run) -> Metrics:
        first = run.rms_error[0]
        floor = jnp.finfo(first.dtype).eps ** 0.75 * jnp.maximum(self.scale, first) + 1e-30
        value = self.value(run)
        cost = value
        if isinstance(self.objective, str):
            # Errors near round-off are noise. Among runs that get there, the quickest is the best.
            pace = jnp.mean(jnp.log((run.rms_error + floor) / (value + floor)))
            cost = (value + floor) * jnp.exp(_PACE_WEIGHT * pace)
            if self.output_scales is not None and run.rms_by_output is not None:
                scored = slice(-1 if self.objective.startswith("final") else 1, None)
                each, whole = (jnp.mean(x[scored], axis=0) for x in (run.rms_by_output, run.rms_error))
                shares = (each / self.output_scales + floor) / (whole + floor)
                cost *= jnp.exp(self.evenness * jnp.mean(jnp.log(shares + _FAR_BETTER)))
        peak_input, condition = jnp.max(run.max_input), None if self.beta_f is None else condition_of(learner)
        room = condition.headroom(learner.law, self.beta_f, run.max_estimate) if condition else jnp.inf
        growth = jnp.max(run.rms_error[1:]) / (first + floor)
        peaks, last = jnp.max(input_peaks(run), axis=0), input_peaks(run)[-1]
        # Under feedback, a large learned input can hide behind the controller's action against it.
        learned = jnp.max(jnp.abs(run.u.reshape(len(run.u), -1)), axis=0)
        harder = jax.lax.stop_gradient(jnp.maximum((first + floor) / (self.need.first_rms + floor), 1))
        efforts = [jnp.max(jnp.maximum(each, learned) / self.need.peak_input) for each in (last, peaks)]
        effort = jnp.stack(efforts) / harder
        cost *= jnp.where(self.counts_effort, self.charge(effort), 1)
        left = run.rms_error[-1] / (first + floor) / self.must_fall
        used = jnp.stack([growth / self.growth_limit, jnp.max(peaks / self.peak_input), 1 / room, left])
        violation = jnp.where(run.status.ok, jnp.log(used + 1e-30), jnp.inf)
        value, cost = (jnp.where(run.status.ok & ~jnp.isnan(x), x, jnp.inf) for x in (value, cost))
        estimate = None if self.beta_f is None else run.max_estimate
        by_output = jax.tree.map(lambda curves: curves[np.array([0, -1])], run.rms_by_output)
        curves = (run.rms_error, peak_input, effort, estimate)
        return Metrics._make((value, cost, violation, *curves, run.y, run.u, by_output))

    def charge(self, effort: Value) -> Value:
        """The factor on the error: past `EFFORT`, twice the input must buy a quarter of the error.

        A user's own limit, or own objective, takes its place.
        """
        if callable(self.objective):
            return 1.0
        xp = jnp if is_traced(effort) else np
        return xp.where(
            xp.isinf(self.peak_input).all(),
            xp.clip(xp.max(effort / EFFORT.astype(effort.dtype)), 1, 1e10) ** 2,
            1,
        )

    def value(self, run: Run) -> Array:
        if isinstance(self.objective, str):
            return OBJECTIVES[self.objective](run)
        value = jnp.asarray(self.objective(run), float)
        if value.size != 1:
            raise InputError(f"objective must return one number for a run, but returns shape {value.shape}.")
        return value.reshape(())

    def pooled(self, cost: np.ndarray) -> np.ndarray:
        """The statistic over the last axis, which counts realizations."""
        if self.over == "geometric":
            if np.any(cost < 0):
                raise InputError('The objective is negative, so it has no geometric mean. Pass over="mean".')
            return np.exp(np.mean(np.log(np.maximum(cost, np.finfo(float).tiny), dtype=float), axis=-1))
        worst = np.sort(cost, axis=-1)[..., -self._counted(cost.shape[-1]) :]
        return np.mean(worst, axis=-1, dtype=float)

    def weights(self, cost: np.ndarray) -> np.ndarray:
        """The slope of `pooled` in each realization's cost, up to a factor."""
        if self.over == "geometric":
            return 1 / np.maximum(cost, np.finfo(cost.dtype).tiny)
        return (cost >= np.sort(cost)[-self._counted(len(cost))]).astype(float)

    def _counted(self, samples: int) -> int:
        return int(np.ceil(TAIL * samples)) if self.over == "tail" else samples
