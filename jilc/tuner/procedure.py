"""Tune one law on a task: search, judge, validate and certify."""

from collections.abc import Collection
from typing import NamedTuple

import jax
import numpy as np

from jilc.certificate.certify import certificate_for, certify
from jilc.certificate.result import Certificate
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.base import Learner
from jilc.simulation.batch import Progress
from jilc.simulation.disturbance import as_key
from jilc.tuner.bench import Bench
from jilc.tuner.budget import Budget
from jilc.tuner.ledger import Ledger
from jilc.tuner.result import Outcome, Tuning, Validation
from jilc.tuner.search import Search
from jilc.tuner.selection import Jury
from jilc.tuner.space import Space
from jilc.tuner.starts import free_fields, space_around
from jilc.tuner.task import Task

# A study folds in indices from zero, so with these the tuner never meets a study's realizations.
_SEARCH, _JURY = 2**32 - 1, 2**32 - 2


class _Entry(NamedTuple):
    """A validated learner, with the largest estimates that it reached if (19) is kept on those."""

    learner: Learner
    stage: str
    outcome: Outcome
    estimates: np.ndarray | None


def tune_law(
    task: Task,
    starts: list[Learner],
    free: Collection[str] | None,
    method: str,
    schedule: bool,
    budget: Budget,
    progress: Progress | None,
) -> Tuning:
    """`starts` are checked, and all of one law."""
    facts, key = task.surveyed.facts, as_key(task.seed)
    fields = free_fields(free, starts[0], facts, task.constraint)
    steps = task.problem.horizon if schedule else None
    spaces = [space_around(start, fields, facts, task.constraint, task.beta_f, steps) for start in starts]
    goal = task.goal_for(starts[0])
    bench = Bench(task.problem, task.disturbance, goal, spaces[0], task.trials, budget.samples)
    bench.lanes(task.look_ahead * task.trials)  # Refuses a look-ahead past the memory limit now, not later.
    ledger = Ledger(bench, budget, jax.random.fold_in(key, _SEARCH), progress)
    ledger.planned *= 2 if schedule else 1
    search, jury = Search(ledger, method), Jury(ledger, jax.random.fold_in(key, _JURY), task.look_ahead)

    def conclude(interrupted: bool) -> Tuning:
        start = _best_start(jury, spaces)
        tuned, given = _best_validated(jury, start), starts[0].with_room_for(fields, facts.horizon)
        changed = len(starts) == 1 and not _same(given, start.learner)
        as_given = jury.validate(given)[0] if changed else None
        return Tuning(
            problem=task.problem,
            trials=task.trials,
            learner=tuned.learner,
            start=start.learner,
            certificate=_certificate(task, tuned, budget),
            validation=Validation(budget.validations, tuned.outcome, start.outcome, as_given),
            method="evolution" if search.method == "auto" else search.method,
            reason=search.reason,
            found_by=tuned.stage,
            history=tuple(ledger.history),
            interrupted=interrupted,
        )

    try:
        ledger.report("compiling")
        search.constants(spaces)
        jury.insist(search)
        if schedule:
            search.schedule(jury.leaders())
            jury.insist(search)
        ledger.report("validating")
        return conclude(interrupted=False)
    except KeyboardInterrupt:
        ledger.progress = None
        ledger.finalists += [] if ledger.latest is None else [ledger.latest]
        return conclude(interrupted=True)


def _certificate(task: Task, tuned: _Entry, budget: Budget) -> Certificate:
    problem, learner, law = task.problem, tuned.learner, tuned.learner.law
    if isinstance(law, AdaptiveILC) and tuned.estimates is None and not np.isfinite(law.theta_max).all():
        trials = task.look_ahead * task.trials
        return certify(problem, learner, trials, task.disturbance, budget.checks, task.seed)
    return certificate_for(problem, learner, task.disturbance, task.surveyed, task.slopes, tuned.estimates)


def _best_start(jury: Jury, spaces: list[Space]) -> _Entry:
    """The start to beat: of several, the best on the tuned trials."""
    ledger, key, best = jury.ledger, jury.ledger.fresh_key(), spaces[0]
    if len(spaces) > 1:
        best = min(spaces, key=lambda space: ledger.standings(space, space.origin[None], key, 4)[0])
    return _Entry(best.start, "start", *jury.validate(best.start))


def _best_validated(jury: Jury, start: _Entry) -> _Entry:
    """The first finalist that keeps the limits in the validation too, unless the start does better there."""
    entries = [start]
    for finalist in jury.by_score():
        if jury.verdict(finalist).standing.excess == 0:
            learner = finalist.space.learner_at(finalist.point)
            entries.insert(0, _Entry(learner, finalist.stage, *jury.validate(learner)))
            if not entries[0].outcome.faults:
                break
    if len(entries) == 1 and start.outcome.faults and jury.ledger.finalists:
        nearest = jury.best().candidate
        learner = nearest.space.learner_at(nearest.point)
        return _Entry(learner, nearest.stage, *jury.validate(learner))
    return min(entries, key=lambda entry: entry.outcome.rank)


def _same(one: Learner, other: Learner) -> bool:
    pairs = zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)
