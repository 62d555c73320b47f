"""What no learner can remove, and whether a tuned one has learned anything above it."""

import jax
import numpy as np

from jilc.certificate.reach import working_eps
from jilc.certificate.rehearsal import NEAR_THE_FLOOR
from jilc.learners.base import Learner
from jilc.learners.laws.pd import PILC
from jilc.simulation.disturbance import as_key, is_random
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.single import simulate
from jilc.simulation.trials import LEARNED
from jilc.tuner.outcome import Outcome
from jilc.tuner.request import Request

_REALIZATIONS = 8


def round_off(task: Request, first_rms: float) -> float:
    return working_eps() ** 0.75 * max(float(task.goal.scale), first_rms if first_rms < np.inf else 0)


def has_learned(task: Request, outcome: Outcome) -> bool:
    if outcome.final_rms <= LEARNED * outcome.first_rms < np.inf:
        return True
    if not callable(task.goal.objective):
        return False
    # An objective of the user's own may care about only a part of the error.
    unlearned = task.goal.pooled(np.array([task.goal.value(run) for run in _unlearned(task)]))
    return bool(outcome.score.value < unlearned - (1 - LEARNED) * abs(unlearned))


def began_at_the_floor(task: Request, learner: Learner, outcome: Outcome) -> bool:
    """An error that the sensor's noise hides counts too."""
    floor = max(task.rehearser(learner).first_floor.measured, round_off(task, 0))
    return outcome.first_rms <= NEAR_THE_FLOOR * max(floor, 1e-300)


def idle(problem: Problem) -> Learner:
    """A learner that repeats its input."""
    return problem.fitted(PILC(np.zeros((*problem.channels.u_shape, *problem.channels.y_shape))))


def _unlearned(task: Request) -> list[Run]:
    problem, keys = task.problem, jax.random.split(as_key(task.options.seed), _REALIZATIONS)
    keys = keys if is_random(task.disturbance) else keys[:1]
    return [
        simulate(problem, idle(problem), task.trials, task.disturbance, key, history=True) for key in keys
    ]
