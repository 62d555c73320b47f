"""Measure the plant's slopes where learning goes, and hold declared bounds against them.

Far from its task, a simulated plant is often no longer the machine: an explicit step turns unstable, or a
reactor runs away. What happens there is left to the proof, and may cost the guarantee.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jilc.certificate.proof import Prover
from jilc.errors import InputError
from jilc.simulation.analysis.delay import negligible
from jilc.simulation.analysis.lifted import respond
from jilc.simulation.analysis.probing import Probe, model_count, probe, substeps_needed, unstable_integration
from jilc.simulation.analysis.survey import Survey
from jilc.simulation.bounds import Bounds
from jilc.simulation.disturbance import Disturbance, Uncertainty
from jilc.simulation.problem import Problem

MARGIN = 0.25
"""How far the region reaches past the trials, as a share of the range that they cover."""

_NEAR = (0.0, 0.01, 0.03, 0.1, MARGIN)
_POINTS = 40_000
_KEPT = 40
_VANISHING = 1e-6
_PRICE_OF_A_PROOF = 2.0


class Region(NamedTuple):
    """The ranges of the plant's input and output in which its slopes were measured."""

    u_min: float
    u_max: float
    y_min: float
    y_max: float

    def __str__(self) -> str:
        return f"u from {self.u_min:.4g} to {self.u_max:.4g}, y from {self.y_min:.4g} to {self.y_max:.4g}"


class Slopes(NamedTuple):
    """The extremes that sampling found in `region`.

    Attributes:
        gain_min, gain_max: those of each output's own input.
        slope_max: covers every partial derivative of a NARX plant.
        early: the largest response before the delay, or zero if that is only rounding.
        infinite: whether a slope was not finite.
        integration: what to do about an ODE's integration, if it is unstable on the trials themselves.
        inputs: some of the inputs that were run.
        prover: it proves what the samples can only suggest.
        relative: whether the gains are shares of their medians, as those of several axes must be to compare.
    """

    gain_min: float
    gain_max: float
    slope_max: float
    early: float
    infinite: bool
    region: Region
    integration: str | None
    inputs: Float[np.ndarray, "runs T *inputs"]
    prover: Prover
    relative: bool = False

    @classmethod
    def of(cls, found: Probe, counted: np.ndarray, inputs: np.ndarray, prover: Prover) -> Self:
        """At least one of the `counted` gains must be finite."""
        if relative := inputs.ndim > 2:
            usual = np.array([[[_typical(gains) for gains in found.gain[counted].T]]], found.gain.dtype)
            found = found._replace(gain=found.gain / usual, early=found.early / np.abs(usual))
        u, y, gain, early, slope, *_ = (part[counted] for part in found)
        finite = np.isfinite(gain) & np.isfinite(slope)
        gain, early, slope = gain[finite], early[finite], slope[finite]
        soonest = early.max() if early.max() > negligible(gain.dtype) * np.abs(gain).max() else 0.0
        region = Region(*map(float, (u.min(), u.max(), y.min(), y.max())))
        extremes = float(gain.min()), float(gain.max()), float(slope.max()), float(soonest)
        kept = inputs[:_KEPT].astype(gain.dtype)
        return cls(*extremes, not finite.all(), region, None, kept, prover, relative)

    def joined(self, other: Self) -> Self:
        ends = zip((min, max, min, max), self.region, other.region, strict=True)
        return self._replace(
            gain_min=min(self.gain_min, other.gain_min),
            gain_max=max(self.gain_max, other.gain_max),
            slope_max=max(self.slope_max, other.slope_max),
            early=max(self.early, other.early),
            infinite=self.infinite or other.infinite,
            region=Region(*(end(one, two) for end, one, two in ends)),
            integration=self.integration or other.integration,
        )

    @property
    def gain_size(self) -> float:
        return max(abs(self.gain_min), abs(self.gain_max))

    @property
    def breach(self) -> str | None:
        """How the plant breaches (A1), if it does."""
        if self.gain_min < -_VANISHING * self.gain_size and self.gain_max > _VANISHING * self.gain_size:
            fault = "changes sign"
        elif min(abs(self.gain_min), abs(self.gain_max)) <= _VANISHING * self.gain_size:
            fault = "vanishes"
        else:
            return None
        span = f"from {self.gain_min:.3g} to {self.gain_max:.3g}"
        if self.relative:
            return f"The gain of an axis from its own input {fault} (sampled {span} times the usual)."
        return f"The input gain {fault} (sampled {span}), which breaches assumption (A1)."


def sample_slopes(problem: Problem, surveyed: Survey, disturbance: Uncertainty = None) -> Slopes:
    """The slopes along the survey's trials, and in a margin around them. They may refute a declared bound."""
    inputs, amplitude = _around(problem, surveyed, disturbance)
    prover = Prover(problem, disturbance, problem.bounds, surveyed.trials)
    slopes = _sampled(problem, disturbance, surveyed.trials, inputs, amplitude == 0, prover)
    if slopes is None:
        raise InputError("The plant's input gain is nowhere finite. Check that the plant is differentiable.")
    if refuted := refutation(problem.bounds, slopes):
        remedy = slopes.breach or "Widen the bound, or leave the bounds out."
        raise InputError(f"{refuted} That was on or near the trials, with {slopes.region}. {remedy}")
    return slopes


def with_trials(slopes: Slopes, problem: Problem, disturbance: Uncertainty, trials: np.ndarray) -> Slopes:
    """`slopes`, and those along the inputs that a learner really applies."""
    inputs = np.resize(trials, (_path_count(problem, disturbance), *problem.u0.shape))
    on_trials = np.full(len(inputs), slopes.integration is None)
    found = _sampled(problem, disturbance, trials, inputs, on_trials, slopes.prover)
    return slopes if found is None else slopes.joined(found)


def refutation(bounds: Bounds | None, slopes: Slopes) -> str | None:
    """Which declared bound the slopes contradict."""
    tolerance = float(np.finfo(slopes.inputs.dtype).eps) ** 0.5
    for name, side, what in (
        ("gain_min", -1, "an input gain"),
        ("gain_max", 1, "an input gain"),
        ("slope_max", 1, "a partial derivative"),
    ):
        declared, found = getattr(bounds, name, None), getattr(slopes, name)
        if declared is not None and side * (found - declared) > tolerance * abs(declared):
            return f"The declared {name} = {declared:g} is refuted: sampling found {what} of {found:.6g}."
    return None


def beta_f_of(problem: Problem, slopes: Slopes) -> tuple[float, str]:
    """β_f without a proof, and its source."""
    bounds = problem.bounds
    if bounds is None:
        return slopes.gain_size, "sampled"
    size = max(bounds.gain_max, -bounds.gain_min)
    return float(size if bounds.slope_max is None else bounds.slope_max), "declared"


def proved_beta_f(problem: Problem, slopes: Slopes) -> float:
    """For a problem that declares none. It is infinite if there is no proof, or no guarantee to earn."""
    if problem.on_setpoint:
        return np.inf
    if problem.bounds or problem.channels.several or problem.plant.origin or problem.limits or slopes.breach:
        return np.inf
    proof = slopes.prover.everywhere
    return np.inf if refutation(proof.bounds, slopes) else proof.gain_size


def beta_f_to_tune_for(problem: Problem, slopes: Slopes) -> float:
    """The proved one, unless it is far above the gains near the task: learning would be that much slower."""
    usual, proved = beta_f_of(problem, slopes)[0], proved_beta_f(problem, slopes)
    return proved if proved <= _PRICE_OF_A_PROOF * usual else usual


def varies_the_plant(disturbance: Uncertainty) -> bool:
    """Whether the plant's parameters can differ from one realization to the next."""
    if not isinstance(disturbance, Disturbance):
        return False
    calm = dict.fromkeys(("noise", "repeating_w", "repeating_delta", "short"))
    return disturbance.replace(w=0, delta=0, **calm).is_random


def _sampled(
    problem: Problem,
    disturbance: Uncertainty,
    trials: np.ndarray,
    inputs: np.ndarray,
    on_trials: np.ndarray,
    prover: Prover,
) -> Slopes | None:
    found = probe(problem, disturbance, inputs)
    low, high = _envelope(problem, trials, MARGIN)
    # A first trial is run whatever the plant and the perturbation, however far they take it.
    first = (inputs == problem.u0[None]).reshape(len(inputs), -1).all(axis=1)[:, None] & _all(
        np.isfinite(found.y)
    )
    inside = _within(found, low, high) | first
    # Only a failure that begins inside the region is the region's.
    began = _all(found.failed) & ~_shifted(_all(found.failed), False) & _shifted(inside, True)
    unstable, counted, advice = inputs[began.any(axis=1) & on_trials], inside & _all(found.trusted), None
    if len(unstable):
        again = np.resize(unstable, (16, *problem.u0.shape))
        advice = unstable_integration(problem, substeps_needed(problem, disturbance, again))
    if not (np.isfinite(found.gain) & np.isfinite(found.slope))[counted].any():
        if advice:
            raise InputError(advice)
        return None
    return Slopes.of(found, counted, inputs, prover)._replace(integration=advice)


def _typical(gains: np.ndarray) -> float:
    sound = gains[np.isfinite(gains) & (gains != 0)]
    return float(np.median(sound)) or 1.0 if sound.size else 1.0


def _all(flags: np.ndarray) -> np.ndarray:
    """Over the outputs."""
    return np.logical_and.reduce(flags, axis=2)


def _shifted(flags: np.ndarray, first: bool) -> np.ndarray:
    return np.pad(flags, [(0, 0), (1, 0)], constant_values=first)[:, :-1]


def _path_count(problem: Problem, disturbance: Uncertainty) -> int:
    return max(_KEPT, _POINTS // problem.horizon, model_count(disturbance))


def _around(problem: Problem, surveyed: Survey, disturbance: Uncertainty) -> tuple[np.ndarray, np.ndarray]:
    """Inputs between successive trials, each moved at random by its amplitude, which is returned too."""
    count, rng, trials = _path_count(problem, disturbance), np.random.default_rng(0), surveyed.trials
    amplitude = np.resize(_NEAR, count)
    # A fifth of them start from each end: the first trial, and tracking.
    place = np.clip(rng.uniform(-1 / 3, 4 / 3, count), 0, 1) * (len(trials) - 1)
    lower = np.minimum(place.astype(int), len(trials) - 2)
    trials, scale = trials.reshape(*trials.shape[:2], -1), surveyed.changes
    centres = trials[lower] + (place - lower)[:, None, None] * (trials[lower + 1] - trials[lower])
    # A lasting offset moves the state of a slow plant. White noise is only as rough as the learned input,
    # since an explicit step of a rate-dependent plant is stable up to some rate alone.
    change = np.sqrt(np.mean(np.diff(trials[-1] - trials[0], axis=0, prepend=0) ** 2, axis=0))
    roughness = np.where(change == 0, scale, np.minimum(scale, change))
    wander = roughness * rng.uniform(-1, 1, centres.shape) + scale * rng.uniform(
        -1, 1, (count, 1, len(change))
    )
    return (centres + amplitude[:, None, None] * wander).reshape(count, *problem.u0.shape), amplitude


def _envelope(problem: Problem, trials: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """The range of the reference and of the trials' outputs, widened by a share of itself."""
    outputs = np.concatenate([problem.reference, *(respond(problem, u) for u in trials)])
    outputs = np.where(np.isfinite(outputs), outputs, np.nan)
    low, high = np.nanmin(outputs, axis=0), np.nanmax(outputs, axis=0)
    span = np.maximum(high - low, 0 if problem.scales is None else problem.scales)
    room = margin * np.where(span > 0, span, np.where(high == 0, np.inf, np.abs(high)))
    return low - room, high + room


def _within(found: Probe, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Each run counts until it first leaves: its state is suspect from then on."""
    return np.logical_and.accumulate(
        _all((found.y >= low) & (found.y <= high) & np.isfinite(found.y)), axis=1
    )
