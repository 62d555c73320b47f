"""What no learner can remove, and whether a tuned one has learned anything above it."""

import jax
import numpy as np

from jilc.certificate.reach import working_eps
from jilc.certificate.rehearsal import NEAR_THE_FLOOR
from jilc.learners.base import Learner
from jilc.simulation.disturbance import as_key, is_random
from jilc.simulation.results import Run
from jilc.simulation.trials import LEARNED, simulate
from jilc.tuner.outcome import Outcome
from jilc.tuner.request import Request, idle

_REALIZATIONS = 8


def round_off(request: Request, first_rms: float) -> float:
    return working_eps() ** 0.75 * max(float(request.goal.scale), first_rms if first_rms < np.inf else 0)


def has_learned(request: Request, outcome: Outcome) -> bool:
    if outcome.final_rms <= LEARNED * outcome.first_rms < np.inf:
        return True
    if not callable(request.goal.objective):
        return False
    # An objective of the user's own may care about only a part of the error.
    unlearned = request.goal.pooled(np.array([request.goal.value(run) for run in _unlearned(request)]))
    return bool(outcome.score.value < unlearned - (1 - LEARNED) * abs(unlearned))


def began_at_the_floor(request: Request, learner: Learner, outcome: Outcome) -> bool:
    return outcome.first_rms <= NEAR_THE_FLOOR * _first_floor(request, learner)


def must_fall(request: Request, learner: Learner) -> float:
    """The share of its first error that every run must get below. Near the floor, chance decides."""
    if callable(request.goal.objective):
        return np.inf
    return LEARNED if request.need.first_rms > 2 * NEAR_THE_FLOOR * _first_floor(request, learner) else np.inf


def _first_floor(request: Request, learner: Learner) -> float:
    """An error that the sensor's noise hides counts too."""
    return max(request.rehearser(learner).first_floor.measured, round_off(request, 0), 1e-300)


def _unlearned(request: Request) -> list[Run]:
    problem, keys = request.problem, jax.random.split(as_key(request.options.seed), _REALIZATIONS)
    keys = keys if is_random(request.disturbance) else keys[:1]
    return [
        simulate(problem, idle(problem), request.trials, request.disturbance, key, history=True)
        for key in keys
    ]
