"""The convergence test in the frequency domain, |Q·(1 - L·H)| < 1, for fixed linear laws on long trials.

The response of Q·(1 - L·H) is found from `update` itself: a unit input in the middle of the trial, and the
error that it makes, give its impulse response. That is exact for an endless trial, and blind to the ends.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.certificate.assumptions import DRAWS, Gap, Loop, broken, unproven
from jilc.certificate.reach import working_eps
from jilc.certificate.result import Curve
from jilc.checks import in_working_precision
from jilc.learners.alignment import advance, begin
from jilc.learners.annealing import in_the_end
from jilc.learners.axes import ONE
from jilc.learners.base import Learner
from jilc.learners.convolution import fast_size
from jilc.simulation.jacobians import free_output
from jilc.simulation.probing import model_count
from jilc.simulation.problem import Problem
from jilc.simulation.trials import LEARNED

_NEUTRAL, _FADED, _TRIALS, _MOST_MODELS = 1e-6, 1e-3, 100, 64
_PROVES = (
    "The test proves that on an endless trial, every frequency with a gain below 1 converges{}. "
    "It is blind to the ends of a real trial."
)


class Outcome(NamedTuple):
    holds: bool
    gaps: list[Gap]
    figures: dict[str, Any]


def frequency_test(loop: Loop) -> Outcome:
    """On the worst of the plants, at each frequency."""
    problem, learner, u = loop.problem, loop.problem.told(loop.learner), loop.surveyed.tracking_input
    plants = loop.plants(int(np.clip(model_count(loop.disturbance), DRAWS, _MOST_MODELS)))
    problems = [problem.with_plant(plant) for plant in plants]
    scales = (loop.surveyed.facts.axes or ONE).scales[0]
    kernels = np.stack(
        [np.asarray(_kernels(each, in_the_end(learner), u, scales), float) for each in problems]
    )
    size = fast_size(max(8 * kernels.shape[-1], 1024))
    with np.errstate(all="ignore"):
        each = np.stack([_radius(np.fft.rfft(rows, size)).max(axis=0) for rows in kernels])
        each, edge = np.nan_to_num(each, nan=np.inf, posinf=np.inf), kernels.shape[-1] // 20 + 1
        tails = np.abs(kernels[..., :edge]).sum(-1) + np.abs(kernels[..., -edge:]).sum(-1)
        varies = np.abs(kernels - kernels[:, :1]).sum(-1).max() > _FADED
    curve = Curve(np.fft.rfftfreq(size, problem.plant.dt or 0.5), each.max(axis=0), bool(problem.plant.dt))
    neutral, peak = max(_NEUTRAL, 100 * working_eps()), float(curve.gains.max())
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
    worst = problems[int(np.argmax(each.max(axis=1)))]
    errors, probes = (
        np.asarray(x, float)
        for x in _course(
            worst, learner, u, loop.surveyed.facts.input_scale * scales, problem.scoring.factors()
        )
    )
    growth = float(np.nan_to_num(errors.max() / (errors[0] or 1), nan=np.inf, posinf=np.inf))
    return Outcome(
        True, gaps + _of_the_ends(errors, probes, problem.channels.several), figures | {"peak_growth": growth}
    )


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


def _of_the_ends(errors: np.ndarray, probes: np.ndarray, several: bool) -> list[Gap]:
    proves = _PROVES.format("" if several else " monotonically")
    if not probes[-1] <= max(1.5 * probes[_TRIALS // 2], probes[0]):
        grows = "a change of the input near the ends keeps growing. Add a Q filter, or lower the gain."
        return broken("a limit within reach", f"{proves} In {_TRIALS} simulated trials, {grows}")
    went = f"the RMS error goes from {errors[0]:.3g} to {errors[-1]:.3g}"
    slow = (
        not errors[-1] <= LEARNED * errors[0]
        and "The error hardly falls. Check the learner's gain and model."
    )
    seen = f"{proves} In {_TRIALS} simulated trials nothing keeps growing there, and {went}."
    return unproven("the ends of the trial", seen) + broken("a limit that tracks", slow)


@jax.jit
def _kernels(problem: Problem, learner: Learner, u: Array, scales: Array) -> Array:
    """What an update makes of a unit of each scaled input, around three times: [3, to, from, lags]."""
    problem, learner, u, scales = in_working_precision((problem, learner, u, scales))
    reach, m = (len(u) - problem.delay - 1) // 3, len(scales)
    times = np.array([3 * reach // 2, reach, 2 * reach])
    instants = jnp.arange(len(u))[:, None] == np.append(times, -1)[None]
    impulses = (instants[:, None, :, None] * jnp.diag(scales)[None, :, None]).reshape(*u.shape, -1)
    errors = -jax.vmap(jax.linearize(functools.partial(free_output, problem), u)[1], -1, -1)(impulses)
    moved = advance(learner, begin(learner, impulses), impulses, errors)[1].reshape(len(u), m, -1, m)
    moved = jnp.moveaxis((moved - moved[:, :, -1:]) / scales[None, :, None, None], 0, -1)
    return jnp.stack([moved[:, i, :, t - reach : t + reach + 1] for i, t in enumerate(times)])


@jax.jit
def _course(
    problem: Problem, learner: Learner, u: Array, scales: Array, factors: Array
) -> tuple[Array, Array]:
    """On the linearised plant: each trial's RMS error, and what is left of a change of u0 at its ends."""
    problem, learner, u, scales, factors = in_working_precision((problem, learner, u, scales, factors))
    y, slope = jax.linearize(functools.partial(free_output, problem), u)
    place, scales = np.linspace(0, 1, len(u))[:, None], scales[None]
    probe = np.random.default_rng(0).normal(size=(len(u), scales.size)) * np.exp(
        -200 * np.minimum(place, 1 - place)
    )
    first = jnp.stack([problem.u0, problem.u0 + (scales * probe.astype(u.dtype)).reshape(u.shape)], axis=-1)

    def trial(carry: tuple[Any, Array], _: None) -> tuple[tuple[Any, Array], tuple[Array, Array]]:
        errors = (problem.reference[1:] - y)[..., None] - jax.vmap(slope, -1, -1)(carry[1] - u[..., None])
        scored = (factors * errors[..., 0].reshape(factors.shape))[problem.delay :]
        sizes = (jnp.sqrt(jnp.mean(x**2)) for x in (scored, jnp.diff(carry[1]).reshape(len(u), -1) / scales))
        return advance(learner, *carry, errors), (next(sizes), next(sizes))

    return jax.lax.scan(trial, (begin(learner, first), first), length=_TRIALS + 1)[1]
