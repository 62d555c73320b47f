"""Tune one law on a task: search, select, validate and certify."""

from typing import NamedTuple

import jax
import numpy as np

from jilc.certificate.assumptions import Loop
from jilc.certificate.convergence import Observation, convergence_test
from jilc.learners.base import Learner
from jilc.simulation.batch import Progress
from jilc.tuner.budget import Budget
from jilc.tuner.evaluate import Evaluator
from jilc.tuner.outcome import Validation
from jilc.tuner.result import Tuning
from jilc.tuner.search import first_state, search
from jilc.tuner.starts import box_around, free_fields
from jilc.tuner.state import State
from jilc.tuner.task import Task
from jilc.tuner.validate import Validated, best_finalist, best_start, validate

_SEARCHES = 3
_HEADROOM = 1.05


class Optimum(NamedTuple):
    """What `optimise` found. It has no certificate yet."""

    tuned: Validated
    start: Learner
    validation: Validation
    state: State
    interrupted: bool


def tune_law(task: Task, starts: list[Learner], budget: Budget, progress: Progress | None) -> Tuning:
    """Optimise and certify. If the winner's own trials meet a higher gain than was sampled, do it again."""
    for _ in range(_SEARCHES):
        tuned, start, validation, state, interrupted = optimise(task, starts, budget, progress)
        loop = Loop(task.problem, tuned.learner, task.disturbance, task.surveyed, task.slopes)
        runs = (task.options.look_ahead * task.trials, budget.checks, task.options.seed)
        observation = Observation(*runs, seen=tuned.outcome.max_estimate)
        certificate = convergence_test(tuned.learner).certify(loop, observation)
        beta_f = certificate.beta_f or 0
        outrun = (certificate.lam_margin or 0) < 0 and beta_f > task.beta_f
        if not outrun or task.options.constraint == "none" or interrupted or tuned.outcome.faults:
            break
        task = task._replace(beta_f=_HEADROOM * beta_f)
    evidence = (certificate, validation, state.method, state.reason, tuned.stage, state.history, interrupted)
    return Tuning(task.problem, task.trials, tuned.learner, start, *evidence)


def optimise(task: Task, starts: list[Learner], budget: Budget, progress: Progress | None) -> Optimum:
    """`starts` are checked, and all of one law."""
    free = free_fields(task, starts[0])
    boxes = [box_around(task, start, free) for start in starts]
    evaluator = Evaluator(task, boxes[0], budget)

    def validated(state: State, interrupted: bool) -> Optimum:
        start = best_start(evaluator, state, boxes)
        tuned = best_finalist(evaluator, state, start)
        given = starts[0].with_room_for(free, task.surveyed.facts.horizon)
        as_given = validate(evaluator, given) if len(starts) == 1 and _differ(given, start.learner) else None
        validation = Validation(budget.validations, tuned.outcome, start.outcome, as_given)
        return Optimum(tuned, start.learner, validation, state, interrupted)

    state = first_state(evaluator)
    try:
        for state, activity in search(evaluator, state, boxes):  # noqa: B020  (Ctrl-C keeps the last one.)
            if progress is not None:
                progress(min(0.95 * state.spent / state.planned, 0.95), activity)
        return validated(state, interrupted=False)
    except KeyboardInterrupt:
        return validated(state.with_finalists(state.latest) if state.latest else state, interrupted=True)


def _differ(one: Learner, other: Learner) -> bool:
    return not all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))
