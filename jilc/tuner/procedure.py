"""Tune one law on a task: search, select, validate and certify."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jilc.certificate.choice import condition_of
from jilc.certificate.slopes import beta_f_to_tune_for
from jilc.learners.base import Learner
from jilc.simulation.fast.batch import Progress
from jilc.tuner.budget import Budget
from jilc.tuner.explain.transfer import narrowness
from jilc.tuner.explain.yardstick import yardstick
from jilc.tuner.family_verdict import Judgement, judgement_of
from jilc.tuner.outcome import Validation
from jilc.tuner.request import Request
from jilc.tuner.result import Tuning
from jilc.tuner.stages.anneal import AnnealingBox, anneal, within_limit
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.search import first_state, search
from jilc.tuner.stages.state import Stage, State
from jilc.tuner.starts import box_around, for_every_task, free_fields
from jilc.tuner.validate import Validated, best_finalist, best_start, validate
from jilc.tuner.verdict import Verdict

_SEARCHES = 4
_HEADROOM, _NOTABLE = 1.05, 1.1
_PRICE, _SLIGHT = 3.0, 1e-3


class Optimum(NamedTuple):
    """What `optimise` found. It has no certificate yet."""

    tuned: Validated
    start: Learner
    validation: Validation
    state: State
    interrupted: bool
    given: Learner | None
    unannealed: Validated | None = None
    narrow: str | None = None


def tune_law(request: Request, starts: list[Learner], budget: Budget, progress: Progress | None) -> Tuning:
    """Optimise, and judge the winner. Search again, on stricter terms, while that shows something new."""
    if condition_of(starts[0]) and request.options.constraint != "none":
        proved = (beta_f_to_tune_for(task.problem, task.slopes) for task in request.tasks)
        request = request._replace(beta_f=max(request.beta_f, *proved))
    attempts: list[Tuning] = []
    for _ in range(_SEARCHES):
        found, judged = _judged(request, optimise(request, starts, budget, progress), budget, progress)
        attempts.append(_tuning(request, found, judged))
        if (
            found.interrupted
            or found.tuned.outcome.faults
            or (stricter := _stricter(request, judged.whole)) is None
        ):
            break
        if stricter.tuned_on != request.tuned_on:
            own = stricter.budget_for(starts[0])
            budget = own._replace(candidates=min(own.candidates, budget.candidates))
        request = stricter
        budget = (
            budget.over_hurdles(request.hurdles.cost, request.options.budget) if request.hurdles else budget
        )
    return dataclasses.replace(functools.reduce(_better, attempts), interrupted=found.interrupted)


def _stricter(request: Request, verdict: Verdict) -> Request | None:
    """The winner may have met a higher gain than was sampled, failed its verdict, or taken much input.

    The first search is free of all three. They cost time, and the charge for effort can wall off the optimum.
    """
    certificate, changes = verdict.certificate, dict[str, Any]()
    beta_f, tuned = certificate.beta_f or 0, verdict.tuned
    if (certificate.lam_margin or 0) < 0 and beta_f > request.beta_f and request.options.constraint != "none":
        changes["beta_f"] = _HEADROOM * beta_f
    # More hurdles are no use if nothing cleared the earlier ones.
    elif (
        verdict.hurdles
        and len(verdict.hurdles) > len(request.hurdles)
        and not request.hurdles.shortfall(tuned.learner)
    ):
        changes["hurdles"] = verdict.hurdles
    if tuned.outcome.charge > _NOTABLE and not (request.counts_effort or verdict.doubts):
        changes["counts_effort"] = True
    # A task that was held out only by chance is tuned on after all, if the winner fails on it.
    faulty = [bool(each.faults) for each in tuned.outcome.by_task]
    joining = [x.held_out and not x.fixed and fails for x, fails in zip(request.family, faulty, strict=True)]
    if any(joining):
        members = zip(request.family, joining, strict=True)
        changes["family"] = tuple(x._replace(held_out=False) if joins else x for x, joins in members)
    return request._replace(**changes) if changes else None


def _better(earlier: Tuning, later: Tuning) -> Tuning:
    """If neither is feasible, the earlier says more: the later was bent towards what it missed.

    One that merely relapses in the long run gives way to one that lasts longer, unless that costs too much.
    """
    if not (earlier.feasible and later.feasible):
        return later if later.feasible else earlier
    if earlier.certificate.holds != later.certificate.holds:
        return later if later.certificate.holds else earlier
    if earlier.good_for == later.good_for:
        return min(later, earlier, key=lambda each: each.validation.tuned.rank)
    brief, lasting = sorted(
        (earlier, later), key=lambda each: np.inf if each.good_for is None else each.good_for
    )
    old, new = brief.validation.tuned, lasting.validation.tuned
    affordable = new.final_rms * new.charge <= _PRICE * old.final_rms * old.charge + _SLIGHT * old.first_rms
    return lasting if affordable else brief


def _judged(
    request: Request, found: Optimum, budget: Budget, progress: Progress | None
) -> tuple[Optimum, Judgement]:
    """If only the annealing fails, the learner from before that stage is taken."""
    try:
        if progress is not None and not found.interrupted:
            progress(0.96, "rehearsing")
        judged = judgement_of(request, found.tuned, budget, None if found.interrupted else progress)
    except KeyboardInterrupt:  # No learner is handed out unjudged. A second Ctrl-C ends it all.
        found, judged = found._replace(interrupted=True), judgement_of(request, found.tuned, budget)
    before, verdict = found.unannealed, judged.whole
    if (
        not verdict.tuned.outcome.faults
        or verdict.hurdles is None
        or before is None
        or before.learner is found.tuned.learner
    ):
        return found, judged
    return found._replace(tuned=before), judgement_of(request, before, budget)


def _tuning(request: Request, found: Optimum, judged: Judgement) -> Tuning:
    verdict = judged.whole
    tuned, state = verdict.tuned, found.state
    return Tuning(
        request.problem,
        request.trials,
        tuned.learner,
        found.start,
        verdict.certificate,
        dataclasses.replace(found.validation, tuned=tuned.outcome),
        state.method,
        state.reason,
        tuned.stage,
        state.history,
        found.interrupted,
        causes=verdict.doubts,
        given=found.given,
        unannealed=found.unannealed and found.unannealed.learner,
        good_for=verdict.good_for,
        peak_kept_for=verdict.peak_kept_for,
        tasks=judged.tasks,
        narrow=found.narrow,
    )


def optimise(request: Request, starts: list[Learner], budget: Budget, progress: Progress | None) -> Optimum:
    """`starts` are checked, and all of one law."""
    options, starts = request.options, for_every_task(request, starts)
    starts = [within_limit(start, options.anneal_limit) for start in starts] if options.anneal else starts
    free = free_fields(request, starts[0])
    boxes = [box_around(request, start, free) for start in starts]
    evaluator = Evaluator(request, boxes[0], budget)

    def validated(state: State, interrupted: bool) -> Optimum:
        start = best_start(evaluator, state, boxes)
        tuned = best_finalist(evaluator, state, start)
        given = starts[0].with_room_for(free, request.surveyed.facts.horizon)
        as_given = validate(evaluator, given) if len(starts) == 1 and _differ(given, start.learner) else None
        validation = Validation(budget.validations, tuned.outcome, start.outcome, as_given)
        narrow = None if interrupted else narrowness(evaluator, state, tuned.learner)
        return Optimum(
            tuned, start.learner, validation, state, interrupted, given if as_given else None, None, narrow
        )

    state = first_state(evaluator)
    found = _followed(
        search(evaluator, state, boxes), state, validated, progress, 0.0, 0.4 if options.anneal else 0.95
    )
    if not options.anneal or found.interrupted or found.tuned.outcome.faults:
        return found
    try:
        return _annealed(request, found, free, budget, progress)
    except KeyboardInterrupt:
        return found._replace(interrupted=True)


def _annealed(
    request: Request, found: Optimum, free: set[str], budget: Budget, progress: Progress | None
) -> Optimum:
    before = found.tuned
    box = AnnealingBox.around(
        box_around(request, before.learner, free),
        request.trials,
        request.shared_horizon or 1,
        request.options.anneal_limit,
    )
    # The same realizations judge it, so that the two stages can be compared.
    own = request.budget_for(box.start)._replace(checks=budget.checks, validations=budget.validations)
    evaluator = Evaluator(request, box, min(budget, own, key=lambda each: each.runs))

    def validated(state: State, interrupted: bool) -> Optimum:
        tuned = best_finalist(evaluator, state, before)
        validation = dataclasses.replace(found.validation, tuned=tuned.outcome, unannealed=before.outcome)
        key = evaluator.validation_key
        if not interrupted and (mark := yardstick(request, tuned.outcome, key, budget.validations)):
            validation = dataclasses.replace(validation, yardstick=mark[0], yardstick_rms=mark[1])
        if tuned.learner is before.learner:
            state = state._replace(method=found.state.method, reason=found.state.reason)
        return Optimum(tuned, found.start, validation, state, interrupted, found.given, before, found.narrow)

    planned = 1.1 * evaluator.budget.candidates
    state = found.state._replace(
        planned=planned, spent=0.0, finalists=(), latest=None, last_trial=request.trials
    )
    return _followed(anneal(evaluator, state, box), state, validated, progress, 0.4, 0.95)


def _followed(
    stage: Stage,
    state: State,
    validated: Callable[[State, bool], Optimum],
    progress: Progress | None,
    low: float,
    high: float,
) -> Optimum:
    """Run a stage to its end or to Ctrl-C, and validate what it has. Progress goes from `low` to `high`."""
    try:
        for state, activity in stage:
            if progress is not None:
                progress(low + (high - low) * min(state.spent / state.planned, 1), activity)
        return validated(state, False)
    except KeyboardInterrupt:
        return validated(state.with_finalists(state.latest) if state.latest else state, True)


def _differ(one: Learner, other: Learner) -> bool:
    return not all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))
