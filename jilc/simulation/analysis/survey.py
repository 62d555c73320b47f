"""Measure the sizes of a problem, so that nothing in jilc depends on its units."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jilc.errors import InputError
from jilc.learners.task import Axes
from jilc.learners.tunable import PlantFacts
from jilc.plants.closed_loop import as_matrices, closed
from jilc.plants.linear.systems import Matrices
from jilc.plants.stepwise import linear_system, state_count
from jilc.simulation.analysis.jacobians import Jacobian, OnDemand, Sampled, jacobian_along
from jilc.simulation.analysis.lifted import respond
from jilc.simulation.analysis.probing import probe, substeps_needed, unstable_integration
from jilc.simulation.anchoring import as_modelled
from jilc.simulation.problem import Problem
from jilc.sizes import rms

_MOST_STATES = 32
_IDLE, _SINGULAR, _TINY = 0.01, 1e-9, 1e-300
_ENOUGH, _STALLED, _ALIKE = 0.01, 0.2, 0.5


class Survey(NamedTuple):
    """What was measured.

    Attributes:
        trials: the inputs by which a careful learner gets from u0 to tracking.
        changes: roughly the RMS change of each input that the task needs, in the plant's units.
    """

    facts: PlantFacts
    trials: Float[np.ndarray, "count T *inputs"]
    changes: Float[np.ndarray, " inputs"]

    @property
    def tracking_input(self) -> np.ndarray:
        return self.trials[-1]


def survey(problem: Problem) -> Survey:
    """The plant's gains, and an input that roughly follows the reference."""
    u0, delay = np.asarray(problem.u0), problem.delay
    first = _responsive_input(problem)
    axes = _balanced(problem, first)
    trials = _towards_tracking(problem, first.scaled_by(axes))
    last = jacobian_along(problem, u := trials[-1]).scaled_by(axes)
    both = (first, last) if last.usable and last.differs_from(first) else (first,)
    gains = _along_the_task(first, both[-1])
    peak, (inputs, outputs) = max(each.peak for each in both), (x.reshape(1, -1) for x in first.axes.scales)
    u, u0, reference = (
        x.reshape(len(x), -1) / size for x, size in ((u, inputs), (u0, inputs), (problem.reference, outputs))
    )
    # A task that u0 already solves has no scale of its own.
    scale = rms(u - u0) or rms(u0) or rms(reference) / peak or 1 / peak
    models: Sequence[np.ndarray] = tuple(each.entries for each in both)
    system = None
    if isinstance(first, Sampled):
        models = OnDemand(problem, [each.u for each in both])
        system = _small_system(problem) if first.steady and len(both) == 1 else None
    elif problem.periodic and len(both) == 1:  # Its response may outlast the period.
        system = _small_system(problem)
    response, plant = both[-1].response, as_modelled(problem.plant)
    sizes = peak, scale, models, delay
    if problem.channels.several:
        gain, axes, gains = _mixed(axes, np.mean(gains, axis=0))
        changes = np.array([max(rms(column), _IDLE * scale) for column in (u - u0).T])
        facts = PlantFacts(gain, *sizes, response, system, plant, axes, gains, changes)
    else:
        changes, facts = (
            np.array([scale]),
            PlantFacts(_signed_median(gains), *sizes, response[:, 0, 0], system, plant),
        )
    facts = dataclasses.replace(
        facts, periodic=problem.periodic, weight=float(problem.scoring.counted().max())
    )
    return Survey(facts, np.stack([problem.u0, *trials]), changes * inputs[0])


def _signed_median(gains: Float[np.ndarray, "..."]) -> float:
    gains = gains[gains != 0]
    return float(np.median(np.abs(gains))) * (1 if np.sum(np.sign(gains)) >= 0 else -1)


def _along_the_task(first: Jacobian, last: Jacobian) -> np.ndarray:
    """The input gains. The first input may lie in a dead band, so its own count only if they are alike."""
    if last is first or not last.gains.any():
        return first.gains
    start, task = (first.axes.scaled(each.gains.mean(axis=0)) for each in (first, last))
    alike = np.linalg.norm(start - task) <= _ALIKE * np.linalg.norm(task)
    return np.concatenate([first.gains, last.gains]) if alike else last.gains


def _balanced(problem: Problem, jacobian: Jacobian) -> Axes:
    """The problem's axes, with scales under which each input moves the scored outputs alike.

    Each set of scales has a geometric mean of 1, so that a learner's numbers keep their size under them.
    """
    outputs = np.ones(1) if problem.scales is None else problem.scales
    effects = np.hypot.reduce(np.abs(jacobian.response / outputs[None, :, None]), axis=0)
    effects = np.fmin(np.hypot.reduce(effects, axis=0), 1 / _TINY)
    inputs = 1 / np.where(effects > _TINY, effects, max(effects.max(), _TINY))
    inputs, outputs = (np.exp(x - x.mean()) for x in (np.log(inputs), np.log(outputs)))
    return jacobian.axes.replace(input_scales=inputs, output_scales=outputs)


def _mixed(axes: Axes, gains: np.ndarray) -> tuple[float, Axes, np.ndarray]:
    """One typical gain, and a mixing of the errors under which every input seems to have just that."""
    sizes = np.linalg.svd(axes.scaled(gains), compute_uv=False)
    gain = float(np.exp(np.mean(np.log(sizes[sizes > _SINGULAR * sizes[0]]))))
    return gain, axes.replace(mixing=gain * np.linalg.pinv(axes.scaled(gains), _SINGULAR)), gains


def _small_system(problem: Problem) -> Matrices | None:
    loop = closed(as_modelled(problem.plant), problem.control_loop().controller, problem.reference)
    if state_count(loop) > _MOST_STATES:
        return None
    system, linear = linear_system(loop)
    return as_matrices("model", system) if linear else None


def _responsive_input(problem: Problem) -> Jacobian:
    """The Jacobian along u0 or, if the plant has no gain there, along the nearest input at which it has."""
    if not np.isfinite(respond(problem)).all():
        remedy = "Check the plant, give another u0, or stabilise it with feedback=."
        raise InputError(
            "The plant's output under u0 is not finite, so the first trial already fails. "
            + (_unstable_integration(problem) or remedy)
        )
    powers = (*range(-2, 16), *range(-3, -16, -1))
    for offset in (0.0, *(sign * 10.0**power for power in powers for sign in (1, -1))):
        jacobian = jacobian_along(problem, np.asarray(problem.u0) + offset)
        if jacobian.usable and jacobian.gains.any():
            return jacobian
    raise InputError(
        _unstable_integration(problem)
        or f"The input gain ∂y(t+{1 + problem.delay})/∂u(t) vanishes, or is not finite, at every input "
        "tried. That breaches assumption (A1). Check that the plant uses u, and any delay that you gave."
    )


def _unstable_integration(problem: Problem) -> str | None:
    first = np.asarray(problem.u0)[None]
    needed = substeps_needed(problem, None, first) if probe(problem, None, first).failed.any() else None
    return None if needed is None else unstable_integration(problem, needed)


def _towards_tracking(problem: Problem, jacobian: Jacobian) -> list[np.ndarray]:
    """Descend from the first input or, if that stalls far from tracking, from across whatever held it up."""

    def error(u: np.ndarray) -> float:
        return float(np.nan_to_num(rms(scored_error(problem, u)), nan=np.inf))

    first = error(jacobian.u)
    trials = _descent(problem, jacobian, _ENOUGH * first)
    if error(trials[-1]) <= _STALLED * first:
        return trials
    # In a dead band the slope may have any size and either sign. Its direction still says where to look.
    step = jacobian.step(scored_error(problem, jacobian.u), 1.0)
    leaps = (jacobian.u + sign * 10.0 ** (power / 2) * step for power in range(-6, 9) for sign in (1, -1))
    leap = jacobian_along(problem, min(map(_within_limits(problem), leaps), key=error)).scaled_by(
        jacobian.axes
    )
    if not (leap.usable and error(leap.u) < error(trials[-1])):
        return trials
    return _descent(problem, leap, _ENOUGH * first)


def _within_limits(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    limits = None if problem.feedback else problem.limits
    return lambda u: u if limits is None else np.asarray(limits.apply(u))


def _descent(problem: Problem, jacobian: Jacobian, enough: float) -> list[np.ndarray]:
    """Levenberg-Marquardt on the undisturbed plant. It stops early: only the sizes matter."""
    u = jacobian.u
    e, damping, trials = scored_error(problem, u), 1e-2, [u]
    for _ in range(int(np.clip(1e10 / u.size**3, 6, 30))):
        while damping < 1e4:
            tried = _within_limits(problem)(u + jacobian.step(e, damping))
            if rms(left := scored_error(problem, tried)) < rms(e):
                break
            damping *= 10
        else:
            break
        u, e, damping = tried, left, max(damping / 10, 1e-8)
        trials.append(u)
        if rms(e) <= enough or not (jacobian := jacobian_along(problem, u).scaled_by(jacobian.axes)).usable:
            break
    return trials


def scored_error(problem: Problem, u: np.ndarray | None = None) -> np.ndarray:
    """That of an undisturbed trial, as the vector whose RMS is the score."""
    return problem.scoring.scored((problem.reference - np.asarray(respond(problem, u)))[1:])
