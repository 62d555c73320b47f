"""Whether Algorithm 1 reaches its limit, where it is too slow for a rehearsal to show that."""

import numpy as np

from jilc.certificate.assumptions import Gap, Loop, broken, foreseen, unproven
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
from jilc.certificate.trial_map import follow
from jilc.checks import Value
from jilc.learners.laws.adaptive import AdaptiveILC
from jilc.numerics.small_matrices import diagonal_of


def floating_point_gaps(loop: Loop, law: AdaptiveILC) -> list[Gap]:
    """None, if the calm runs have got there."""
    rehearsal, (scale, tolerance) = loop.rehearsal, sizes_of(loop.problem)
    if (late := float(rehearsal.calm.late.max())) <= tolerance:
        return []
    failed, lingering = rehearsal.failure(rehearsal.calm), late > NEAR * scale
    if loop.surveyed.facts.is_long:  # What follows takes T×T matrices.
        left = f"After {rehearsal.trials} calm trials the RMS error is still {late:.3g}."
        left += " On so long a trial, jilc does not check further."
        return unproven("a limit in good time", lingering and not failed and left)
    for plant in loop.plants():
        linear = Linearised.of(loop.problem, plant, loop.surveyed.tracking_input)
        if huge := astronomical(linear, linear.exact_change):
            return foreseen(loop, broken("a moderate input", huge))
        if failed:  # The rehearsal says the rest.
            return []
        M, step = _slow_limit(linear, law)
        stalls = np.min(1 - np.diagonal(M)) < working_eps() ** (2 / 3)
        if lost := TOO_SLOW if stalls else swamped(linear, M, follow(M, step, linear.G, linear.error)):
            return foreseen(loop, broken("a limit within reach", lost))
        if lingering and (slow := lingers(linear, M, step, 0)):
            return unproven("a limit in good time", slow)
    return []


def _slow_limit(plant: Linearised, law: AdaptiveILC) -> tuple[np.ndarray, np.ndarray]:
    """With μ₂ > 0 the estimate forgets all but its diagonal as learning ends, which leaves a P law."""

    def per_step(value: Value) -> np.ndarray:
        return np.resize(np.asarray(value, float), len(plant.error))

    initial = per_step(diagonal_of(law.theta0))
    theta = per_step(law.gamma[0]) * np.clip(initial, -per_step(law.theta_max), per_step(law.theta_max))
    lam = per_step(law.lam) * (1 if law.anneal is None else per_step(law.anneal[-1]))
    gain = per_step(law.gamma.sum(0)) * theta / (lam + theta**2)
    return np.eye(len(gain)) - gain[:, None] * plant.G, gain * plant.error
