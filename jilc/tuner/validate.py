"""Validate the selected learner and its start, on realizations that neither search nor selection saw."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jilc.certificate.rehearsal import RELAPSE
from jilc.learners.base import Learner
from jilc.studies.statistics import Estimate, estimate, quantiles, share
from jilc.tuner.explain.floor import began_at_the_floor, has_learned
from jilc.tuner.goal import LIMITS, Metrics
from jilc.tuner.outcome import Outcome
from jilc.tuner.request import Request
from jilc.tuner.stages.box import Box
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.select import fitness, ranked, select
from jilc.tuner.stages.state import Candidate, State

_MOST_FAULTS = 4


class Validated(NamedTuple):
    learner: Learner
    stage: str
    outcome: Outcome


def best_start(evaluator: Evaluator, state: State, boxes: list[Box]) -> Validated:
    """The start to beat: of several, the best on the tuned trials."""
    (state, key), box = state.next_key(), boxes[0]
    if len(boxes) > 1:
        box = min(boxes, key=lambda box: evaluator.fitness(state, box, box.origin[None], key, repeats=4)[1])
    return Validated(box.start, "start", validate(evaluator, box.start))


def best_finalist(evaluator: Evaluator, state: State, start: Validated) -> Validated:
    """The first finalist that keeps the limits in the validation too, unless the start does better there."""

    def validated(finalist: Candidate) -> Validated:
        learner = finalist.box.learner_at(finalist.point)
        return Validated(learner, finalist.stage, validate(evaluator, learner))

    tried = [start]
    for finalist in ranked(evaluator, state):
        if fitness(evaluator, finalist).excess == 0:
            tried.insert(0, validated(finalist))
            if not tried[0].outcome.faults:
                break
    request = evaluator.request
    stumbles = bool(state.finalists) and request.hurdles.shortfall(start.learner) > 0
    if len(tried) == 1 and (start.outcome.faults or stumbles) and state.finalists:
        tried = [validated(select(evaluator, state))]
    elif stumbles:
        tried.pop()
    best = min(
        tried, key=lambda each: each.outcome.rank if request.counts_effort else each.outcome.plain_rank
    )
    found = best.outcome
    tasks = zip(evaluator.tasks, found.by_task or [found], strict=True)
    each = [_if_it_learns(task, best.learner, outcome) for task, outcome in tasks]
    return best._replace(outcome=with_faults_of(request, found, each, request.tuned_on))


def _if_it_learns(request: Request, learner: Learner, found: Outcome) -> Outcome:
    """Not learning is a fault too. A learner that does nothing keeps every limit."""
    if (
        found.final_rms == np.inf
        or has_learned(request, found)
        or began_at_the_floor(request, learner, found)
    ):
        return found
    errors = f"{found.first_rms:.3g} to {found.final_rms:.3g} in {request.trials} trials"
    return dataclasses.replace(
        found, faults=(*found.faults, f"does not learn (its RMS error goes from {errors})")
    )


def with_faults_of(request: Request, whole: Outcome, each: list[Outcome], tasks: Sequence[int]) -> Outcome:
    """The outcome of a family, with those of `each` task, and with the faults of these `tasks`."""
    if not request.family:
        return each[0]
    failed: dict[str, list[str]] = {}
    for i in tasks:
        for fault in each[i].faults:
            failed.setdefault(fault, []).append(request.family[i].name)
    faults = [
        f"{fault} on task{'s' * (len(names) > 1)} {', '.join(names)}" for fault, names in failed.items()
    ]
    faults[_MOST_FAULTS:] = [f"has {len(faults) - _MOST_FAULTS} more such faults"] * (
        len(faults) > _MOST_FAULTS
    )
    within = all(each[i].within_limits for i in tasks)
    return dataclasses.replace(whole, faults=tuple(faults), within_limits=within, by_task=tuple(each))


def validate(evaluator: Evaluator, learner: Learner) -> Outcome:
    """The tasks that are held out have no say in its faults, and so none in the choice of a learner."""
    request = evaluator.request
    found = [evaluator.for_validation(learner, k) for k in (evaluator.trials, evaluator.last_trial)]
    each = [_outcome(evaluator, found, [i]) for i in range(len(evaluator.tasks))]
    if not request.family:
        return each[0]

    def over(tasks: list[int]) -> Outcome:
        whole, shown = (
            _outcome(evaluator, found, tasks),
            each[request.lead if request.lead in tasks else tasks[0]],
        )
        score = _for_other_tasks(whole.score, [each[i].score.value for i in tasks], evaluator.goal.over)
        return with_faults_of(
            request, dataclasses.replace(whole, score=score, y=shown.y, u=shown.u), each, tasks
        )

    held = [i for i, member in enumerate(request.family) if member.held_out]
    return dataclasses.replace(over(request.tuned_on), held_out=over(held) if held else None)


def _for_other_tasks(score: Estimate, each: list[float], over: str) -> Estimate:
    """A few tasks say less than their many runs suggest, so the interval covers their spread too."""
    if len(each) < 2 or not np.isfinite(each).all():
        return score
    centre, low, high = estimate(np.array(each), "geometric" if over == "geometric" else "mean")
    low, high = score.value + low - centre, score.value + high - centre
    return Estimate(score.value, min(score.low, low), max(score.high, high))


def _outcome(evaluator: Evaluator, found: list[Metrics], tasks: list[int]) -> Outcome:
    tuned, ahead = jax.tree.map(lambda leaf: np.concatenate(leaf[tasks]), found)
    problem, delay = evaluator.tasks[tasks[0]].problem, evaluator.delay
    random = evaluator.noisy or len(tasks) > 1
    diverged = np.isinf(ahead.rms_error[:, -1])
    worst = ahead.violation[~diverged].max(axis=0, initial=-np.inf)
    faults = [f"breaks the limit on {limit}" for limit, by in zip(LIMITS, worst, strict=False) if by > 0]
    if diverged.any():
        faults.insert(0, f"diverges within {evaluator.last_trial} trials")
    elif ahead.relapse(evaluator.trials) > 0:
        faults.append(f"lets the error rise more than {RELAPSE:g}-fold after trial {evaluator.trials}")
    with np.errstate(all="ignore"):
        growth = np.fmax.reduce(ahead.rms_error.max(axis=1) / ahead.rms_error[:, 0], initial=1)
    median = np.argsort(tuned.value)[len(tuned.value) // 2]
    effort = np.median(tuned.effort, axis=0)
    each = problem.channels.by_output(tuned.by_output)
    return Outcome(
        score=estimate(tuned.value, evaluator.goal.over, random=random),
        first_rms=estimate(tuned.rms_error[:, 0]).value,
        final_rms=estimate(tuned.rms_error[:, -1]).value,
        growth=float(growth),
        peak_input=float(ahead.peak_input.max()),
        diverged_share=share(diverged, random=random),
        faults=tuple(faults),
        bands=quantiles(ahead.rms_error, (0.05, 0.5, 0.95)),
        y=tuned.y[median, : problem.horizon + 1],
        u=tuned.u[median, : problem.horizon],
        within_limits=not faults,
        max_estimate=None
        if ahead.max_estimate is None
        else ahead.max_estimate.max(axis=0)[: problem.horizon - delay],
        by_output={name: (_typical(x[:, 0]), _typical(x[:, 1])) for name, x in each.items()} or None,
        effort=float(effort[1]),
        charge=float(evaluator.goal.charge(effort)),
    )


def _typical(errors: Float[np.ndarray, " samples"]) -> float:
    return estimate(errors).value if errors.any() else 0.0
