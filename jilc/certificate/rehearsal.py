"""Undisturbed runs of Algorithm 1: which slopes it meets, and whether it reaches its limit."""

import jax.numpy as jnp
import numpy as np

from jilc.certificate.assumptions import Gap, Loop, broken, unproven
from jilc.certificate.reach import (
    NEAR,
    TOO_SLOW,
    Linearised,
    astronomical,
    lingers,
    sizes_of,
    swamped,
    working_eps,
)
from jilc.certificate.slopes import with_trials
from jilc.certificate.trial_map import follow
from jilc.checks import Value
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.base import Learner, over_time
from jilc.learners.estimator import diagonal_of
from jilc.learners.tunable import LONG
from jilc.plants.base import Plant
from jilc.simulation.disturbance import Realization
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.single import simulate

_STILL_LEARNING = 2.0


def with_own_trials(loop: Loop) -> Loop:
    """`loop`, with the slopes along the learner's own trials too, for as long as those are learning."""
    run = _rehearse(loop.problem, loop.learner, loop.plants()[0])
    assert run.history is not None
    errors = np.asarray(run.rms_error)
    sane = max(1, int(np.logical_and.accumulate(errors <= _STILL_LEARNING * errors[0]).sum()))
    trials = np.asarray(run.history.u, float)[np.unique(np.geomspace(1, sane, 40).round().astype(int)) - 1]
    return loop._replace(slopes=with_trials(loop.slopes, loop.problem, loop.disturbance, trials))


def floating_point_gaps(loop: Loop, law: AdaptiveILC) -> list[Gap]:
    if loop.surveyed.facts.is_long:
        return _by_rehearsal_alone(loop, law)
    for plant in loop.plants():
        linear = Linearised.of(loop.problem, plant, loop.surveyed.tracking_input)
        if huge := astronomical(linear, linear.exact_change):
            return broken("a moderate input", huge)
        run = _rehearse(loop.problem, law, plant)
        if lost := _never_tracks(linear, law, run):
            return broken("a limit within reach", lost)
        if _late_error(run) > NEAR * linear.scale and (late := lingers(linear, *_slow_limit(linear, law), 0)):
            return unproven("a limit in good time", late)
    return []


def _by_rehearsal_alone(loop: Loop, law: AdaptiveILC) -> list[Gap]:
    """What happens after the rehearsal takes T×T matrices to tell, so on a long trial it is left open."""
    for plant in loop.plants():
        scale, tolerance = sizes_of(loop.problem.with_plant(plant))
        run = _rehearse(loop.problem, law, plant)
        if (late := _late_error(run)) > tolerance and (lost := _worse(run)):
            return broken("a limit within reach", lost)
        if late > max(NEAR * scale, tolerance):
            left = f"After {len(run.rms_error) - 1} undisturbed trials the RMS error is still {late:.3g}."
            return unproven(
                "a limit in good time", f"{left} On so long a trial, jilc does not check further."
            )
    return []


def _rehearse(problem: Problem, learner: Learner, plant: Plant) -> Run:
    """An undisturbed run, as long as is cheap."""
    fewest = 50 if problem.horizon > LONG else 200
    trials = int(np.clip(1e9 / (learner.cost(problem.horizon) + 500 * problem.horizon), fewest, 4000))
    return simulate(problem, learner, trials, Realization(params=plant.params), history=True)


def _never_tracks(plant: Linearised, law: AdaptiveILC, run: Run) -> str | None:
    """Algorithm 1 is not linear, so the rehearsal decides. If that is too short, its slow limit does."""
    if _late_error(run) <= plant.tolerance:
        return None
    if lost := _worse(run):
        return lost
    M, step = _slow_limit(plant, law)
    if np.min(1 - np.diagonal(M)) < working_eps() ** (2 / 3):
        return TOO_SLOW
    return swamped(plant, M, follow(M, step, plant.G, plant.error))


def _worse(run: Run) -> str | None:
    if not (run.status.diverged or _late_error(run) > float(run.rms_error[0]) * (1 + 1e-6)):
        return None
    outcome = str(run.status) if run.status.diverged else "ended above its first error"
    return (
        f"An undisturbed run of {len(run.rms_error) - 1} trials {outcome}: transient growth amplifies errors "
        "and round-off, so floating point never reaches the limit. Tune the learner, or try NormOptimalILC."
    )


def _late_error(run: Run) -> float:
    return float(np.max(run.rms_error[-len(run.rms_error) // 4 :]))


def _slow_limit(plant: Linearised, law: AdaptiveILC) -> tuple[np.ndarray, np.ndarray]:
    """With μ₂ > 0 the estimate forgets all but its diagonal as learning ends, which leaves a P law."""

    def per_step(value: Value) -> np.ndarray:
        return np.asarray(over_time(value, jnp.asarray(plant.error)), float)

    initial = per_step(diagonal_of(law.theta0))
    theta = per_step(law.gamma[0]) * np.clip(initial, -per_step(law.theta_max), per_step(law.theta_max))
    lam = per_step(law.lam) * (1 if law.anneal is None else per_step(law.anneal[-1]))
    gain = per_step(law.gamma.sum(0)) * theta / (lam + theta**2)
    return np.eye(len(gain)) - gain[:, None] * plant.G, gain * plant.error
