"""The convergence test in the frequency domain, |Q·(1 - L·H)| < 1, for fixed linear laws on long trials.

The response of Q·(1 - L·H) is found from `update` itself: a unit input in the middle of the trial, and the
error that it makes, give its impulse response. That is exact for an endless trial, and blind to the ends.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.certificate.assumptions import DRAWS, Gap, Loop, broken, unproven
from jilc.certificate.reach import working_eps
from jilc.certificate.result import Curve
from jilc.checks import in_working_precision
from jilc.learners.alignment import Aligned
from jilc.learners.annealing import in_the_end
from jilc.learners.base import Learner
from jilc.numerics.convolution import fast_size
from jilc.simulation.analysis.jacobians import free_output
from jilc.simulation.analysis.probing import model_count
from jilc.simulation.problem import Problem
from jilc.simulation.trials import LEARNED

_NEUTRAL, _FADED, _MOST_MODELS = 1e-6, 1e-3, 64
_PROVES = (
    "The test proves that on an endless trial, every frequency with a gain below 1 converges{}. "
    "It is blind to the ends of a real trial, for which only the rehearsal speaks."
)
_SEAM = (
    "The test takes the machine to have settled under each input. It is blind to the transient that a new "
    'input starts at the seam, for which only the rehearsal speaks. test="lifted" includes it.'
)


class Outcome(NamedTuple):
    holds: bool
    gaps: list[Gap]
    figures: dict[str, Any]


def frequency_test(loop: Loop) -> Outcome:
    """On the worst of the plants, at each frequency."""
    problem = loop.problem
    kernels = np.stack([_kernels_on(loop, each, loop.learner) for each in _problems(loop)])
    with np.errstate(all="ignore"):
        gains, edge = np.max([_gains(rows) for rows in kernels], axis=0), kernels.shape[-1] // 20 + 1
        tails = np.abs(kernels[..., :edge]).sum(-1) + np.abs(kernels[..., -edge:]).sum(-1)
        varies = np.abs(kernels - kernels[:, :1]).sum(-1).max() > _FADED
    curve = Curve(np.fft.rfftfreq(_size(kernels), problem.plant.dt or 0.5), gains, bool(problem.plant.dt))
    neutral, peak = _neutral(), float(curve.gains.max())
    figures: dict[str, Any] = {"frequency_gain": peak, "failing_bands": curve.bands_above(1 + neutral)}
    figures |= {"worst_frequency": float(curve.frequencies[np.argmax(curve.gains)]), "curve": curve}
    short = (
        "The loop's response does not die away within a third of the trial, so the curve is only rough. "
        'The lifted test is exact: test="lifted".'
    )
    gaps = unproven("a response that dies away", not tails.max() < _FADED and short)
    frozen = "The law or the plant varies over the trial. The curve is the worst of three times in it."
    gaps += unproven("no change in time", varies and not gaps and frozen)
    if peak > 1 + neutral:
        return Outcome(False, gaps, figures)
    idle = "The gain is 1 to rounding at some frequencies: they are neither learned nor amplified."
    gaps += unproven("a gain below 1", peak > 1 - neutral and idle)
    blind = (
        _SEAM if problem.periodic else _PROVES.format("" if problem.channels.several else " monotonically")
    )
    gaps += unproven("the ends of the trial", blind)
    errors, first = loop.rehearsal.calm.rms_error, loop.rehearsal.calm.rms_error[:, 0]
    idles = np.any(errors[:, -1] > LEARNED * first + loop.rehearsal.negligible) and loop.rehearsal.passed
    slow = "The error hardly falls in the rehearsal. Check the learner's gain and model."
    growth = float(np.max(errors.max(axis=1) / np.where(first > 0, first, 1)))
    return Outcome(
        True, gaps + broken("a limit that tracks", idles and slow), figures | {"peak_growth": growth}
    )


def frequency_shortfalls(loop: Loop) -> list[Callable[[Learner], float]]:
    def shortfall(problem: Problem, learner: Learner) -> float:
        excess = _gains(_kernels_on(loop, problem, learner)).max() - 1 - _neutral() / 2
        return float(np.log1p(np.clip(excess, 0, 1e300) / _NEUTRAL))

    return [functools.partial(shortfall, each) for each in _problems(loop)]


def _neutral() -> float:
    return max(_NEUTRAL, 100 * working_eps())


def _problems(loop: Loop) -> list[Problem]:
    plants = loop.plants(int(np.clip(model_count(loop.disturbance), DRAWS, _MOST_MODELS)))
    return [loop.problem.with_plant(plant) for plant in plants]


def _kernels_on(loop: Loop, problem: Problem, learner: Learner) -> np.ndarray:
    aligned, scales = loop.problem.aligned(in_the_end(learner)), loop.surveyed.facts.scaling.scales[0]
    return np.asarray(_kernels(problem, aligned, loop.surveyed.tracking_input, scales), float)


def _size(kernels: np.ndarray) -> int:
    return fast_size(max(8 * kernels.shape[-1], 1024))


def _gains(kernels: np.ndarray) -> np.ndarray:
    """At each frequency, the largest of the three times."""
    with np.errstate(all="ignore"):
        gains = _radius(np.fft.rfft(kernels, _size(kernels))).max(axis=0)
    return np.nan_to_num(gains, nan=np.inf, posinf=np.inf)


def _radius(spectra: np.ndarray) -> np.ndarray:
    """At each time and frequency: the size of the gain or, on several axes, of its largest eigenvalue."""
    if spectra.shape[1] == 1:
        return np.abs(spectra[:, 0, 0])
    finite = np.isfinite(spectra).all(axis=(1, 2))
    return np.where(
        finite,
        np.abs(np.linalg.eigvals(np.moveaxis(np.nan_to_num(spectra, posinf=0, neginf=0), -1, 1))).max(
            axis=-1
        ),
        np.inf,
    )


@jax.jit
def _kernels(problem: Problem, learner: Aligned, u: Array, scales: Array) -> Array:
    """What an update makes of a unit of each scaled input, around three times: [3, to, from, lags]."""
    problem, learner, u, scales = in_working_precision((problem, learner, u, scales))
    reach, m = (len(u) - problem.delay - 1) // 3, len(scales)
    times = np.array([3 * reach // 2, reach, 2 * reach])
    instants = jnp.arange(len(u))[:, None] == np.append(times, -1)[None]
    impulses = (instants[:, None, :, None] * jnp.diag(scales)[None, :, None]).reshape(*u.shape, -1)
    errors = -jax.vmap(jax.linearize(functools.partial(free_output, problem), u)[1], -1, -1)(impulses)
    moved = learner.update(learner.init(impulses), impulses, errors)[1].reshape(len(u), m, -1, m)
    moved = jnp.moveaxis((moved - moved[:, :, -1:]) / scales[None, :, None, None], 0, -1)
    return jnp.stack([moved[:, i, :, t - reach : t + reach + 1] for i, t in enumerate(times)])
