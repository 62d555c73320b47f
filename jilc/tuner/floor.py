"""What no learner can remove, and whether a tuned one has learned anything above it."""

from typing import NamedTuple

import jax
import numpy as np

from jilc.certificate.reach import working_eps
from jilc.learners.base import Learner
from jilc.learners.pd import PILC
from jilc.simulation.disturbance import Disturbance, as_key, is_random
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.single import simulate
from jilc.simulation.survey import rms
from jilc.simulation.trials import LEARNED
from jilc.tuner.outcome import Outcome
from jilc.tuner.task import Task

NEAR_THE_FLOOR = 2.0
"""An error within this multiple of the noise floor leaves nothing worth learning."""

_REALIZATIONS = 8
_TRIALS_COMPARED = 8


class Floor(NamedTuple):
    """The RMS of the part of the error that is new in each trial: in the first trials, and in the last."""

    first: float
    last: float


def round_off(task: Task, first_rms: float) -> float:
    return working_eps() ** 0.75 * max(float(task.goal.scale), first_rms if first_rms < np.inf else 0)


def noise_floor(task: Task, u: np.ndarray) -> Floor:
    """It is measured by repeating the input `u`."""
    if task.disturbance is None:
        return Floor(0.0, 0.0)
    floors = []
    for run in _repeated(task, u):
        assert run.history is not None
        outputs = np.moveaxis(np.asarray(run.history.y, float)[:, 1:], 0, -1)
        changes = np.diff(task.problem.scoring.scored(outputs).T, axis=0) / 2**0.5
        floors.append([rms(changes[:_TRIALS_COMPARED]), rms(changes[-_TRIALS_COMPARED:])])
    return Floor(*np.median(floors, axis=0).tolist())


def has_learned(task: Task, outcome: Outcome) -> bool:
    if outcome.final_rms <= LEARNED * outcome.first_rms < np.inf:
        return True
    if not callable(task.goal.objective):
        return False
    # An objective of the user's own may care about only a part of the error.
    unlearned = task.goal.pooled(np.array([task.goal.value(run) for run in _repeated(task, task.problem.u0)]))
    return bool(outcome.score.value < unlearned - (1 - LEARNED) * abs(unlearned))


def began_at_the_floor(task: Task, outcome: Outcome) -> bool:
    """An error that the sensor's noise hides counts too."""
    noise = getattr(task.disturbance, "noise", None)
    if noise is not None and isinstance(task.disturbance, Disturbance):
        noise = task.disturbance.level(task.problem, "noise")
    unseen = 0.0 if noise is None else rms(task.problem.scoring.scored(np.moveaxis(noise, 0, -1)))
    if isinstance(task.disturbance, Disturbance) and task.disturbance.kind == "uniform":
        unseen /= 3**0.5
    floor = max(noise_floor(task, task.problem.u0).first, unseen, round_off(task, 0))
    return outcome.first_rms <= NEAR_THE_FLOOR * max(floor, 1e-300)


def idle(problem: Problem) -> Learner:
    """A learner that repeats its input."""
    return problem.fitted(PILC(np.zeros((*problem.channels.u_shape, *problem.channels.y_shape))))


def _repeated(task: Task, u: np.ndarray) -> list[Run]:
    problem, keys = task.problem.replace(u0=u), jax.random.split(as_key(task.options.seed), _REALIZATIONS)
    keys = keys if is_random(task.disturbance) else keys[:1]
    return [
        simulate(problem, idle(problem), task.trials, task.disturbance, key, history=True) for key in keys
    ]
