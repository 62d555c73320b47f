"""Tune one law on a task: search, judge, validate and certify."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import jax
import numpy as np

from jilc.certificate.assumptions import Loop
from jilc.certificate.certify import certificate_for, measured
from jilc.learners.base import Learner
from jilc.simulation.batch import Progress
from jilc.simulation.disturbance import as_key
from jilc.tuner.bench import Bench
from jilc.tuner.budget import Budget
from jilc.tuner.floor import began_at_the_floor, has_learned
from jilc.tuner.ledger import Ledger, Step
from jilc.tuner.result import Outcome, Tuning, Validation
from jilc.tuner.search import Search
from jilc.tuner.selection import Jury
from jilc.tuner.space import Space
from jilc.tuner.starts import free_fields, space_around
from jilc.tuner.task import Task

# A study folds in indices from zero, so with these the tuner never meets a study's realizations.
_SEARCH, _JURY = 2**32 - 1, 2**32 - 2
_SEARCHES = 3
_HEADROOM = 1.05


class _Entry(NamedTuple):
    """A validated learner, with the largest estimates that it reached if (19) is kept on those."""

    learner: Learner
    stage: str
    outcome: Outcome
    estimates: np.ndarray | None


class Found(NamedTuple):
    """A `Tuning` before it is certified. `estimates` are as in `_Entry`."""

    learner: Learner
    start: Learner
    validation: Validation
    method: str
    reason: str
    found_by: str
    history: tuple[Step, ...]
    interrupted: bool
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
    """Search and certify. If the winner's own trials meet a higher gain than was sampled, search again."""
    keeping = task
    for _ in range(_SEARCHES):
        found = search_law(keeping, starts, free, method, schedule, budget, progress)
        loop = measured(Loop(task.problem, found.learner, task.disturbance, task.surveyed, task.slopes))
        runs = (task.look_ahead * task.trials, budget.checks, task.seed)
        certificate = certificate_for(loop, "auto", *runs, found.estimates)
        outrun = (certificate.lam_margin or 0) < 0 and (certificate.beta_f or 0) > keeping.beta_f
        if not outrun or task.constraint == "none" or found.interrupted or found.validation.tuned.faults:
            break
        keeping = dataclasses.replace(task, beta_f=_HEADROOM * loop.slopes.gain_size)
    fields = {name: value for name, value in found._asdict().items() if name != "estimates"}
    return Tuning(problem=task.problem, trials=task.trials, certificate=certificate, **fields)


def search_law(
    task: Task,
    starts: list[Learner],
    free: Collection[str] | None,
    method: str,
    schedule: bool,
    budget: Budget,
    progress: Progress | None,
) -> Found:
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

    def conclude(interrupted: bool) -> Found:
        start = _best_start(jury, spaces)
        tuned, given = _best_validated(jury, start), starts[0].with_room_for(fields, facts.horizon)
        changed = len(starts) == 1 and not _same(given, start.learner)
        as_given = jury.validate(given)[0] if changed else None
        return Found(
            learner=tuned.learner,
            start=start.learner,
            validation=Validation(budget.validations, _judged(task, tuned.outcome), start.outcome, as_given),
            method="evolution" if search.method == "auto" else search.method,
            reason=search.reason,
            found_by=tuned.stage,
            history=tuple(ledger.history),
            interrupted=interrupted,
            estimates=tuned.estimates,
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


def _judged(task: Task, outcome: Outcome) -> Outcome:
    """Not learning is a fault too. A learner that does nothing keeps every limit."""
    if outcome.final_rms == np.inf or has_learned(task, outcome) or began_at_the_floor(task, outcome):
        return outcome
    errors = f"{outcome.first_rms:.3g} to {outcome.final_rms:.3g} in {task.trials} trials"
    return dataclasses.replace(
        outcome, faults=(*outcome.faults, f"does not learn (its RMS error goes from {errors})")
    )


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
