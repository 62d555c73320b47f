"""Validate the selected learner and its start, on realizations that neither search nor selection saw."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jilc.certificate.rehearsal import RELAPSE
from jilc.learners.base import Learner
from jilc.studies.statistics import estimate, quantiles, share
from jilc.tuner.explain.floor import began_at_the_floor, has_learned
from jilc.tuner.goal import LIMITS
from jilc.tuner.outcome import Outcome
from jilc.tuner.stages.box import Box
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.select import fitness, ranked, select
from jilc.tuner.stages.state import Candidate, State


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
    if (
        found.final_rms == np.inf
        or has_learned(request, found)
        or began_at_the_floor(request, best.learner, found)
    ):
        return best
    # Not learning is a fault too. A learner that does nothing keeps every limit.
    errors = f"{found.first_rms:.3g} to {found.final_rms:.3g} in {request.trials} trials"
    faults = (*found.faults, f"does not learn (its RMS error goes from {errors})")
    return best._replace(outcome=dataclasses.replace(found, faults=faults))


def validate(evaluator: Evaluator, learner: Learner) -> Outcome:
    tuned, ahead = (evaluator.for_validation(learner, k) for k in (evaluator.trials, evaluator.last_trial))
    diverged = np.isinf(ahead.rms_error[:, -1])
    worst = ahead.violation[~diverged].max(axis=0, initial=-np.inf)
    faults = [f"breaks the limit on {limit}" for limit, by in zip(LIMITS, worst, strict=True) if by > 0]
    if diverged.any():
        faults.insert(0, f"diverges within {evaluator.last_trial} trials")
    elif ahead.relapse(evaluator.trials) > 0:
        faults.append(f"lets the error rise more than {RELAPSE:g}-fold after trial {evaluator.trials}")
    with np.errstate(all="ignore"):
        growth = np.fmax.reduce(ahead.rms_error.max(axis=1) / ahead.rms_error[:, 0], initial=1)
    median = np.argsort(tuned.value)[len(tuned.value) // 2]
    effort = np.median(tuned.effort, axis=0)
    each = evaluator.request.problem.channels.by_output(tuned.by_output)
    return Outcome(
        score=estimate(tuned.value, evaluator.goal.over, random=evaluator.random),
        first_rms=estimate(tuned.rms_error[:, 0]).value,
        final_rms=estimate(tuned.rms_error[:, -1]).value,
        growth=float(growth),
        peak_input=float(ahead.peak_input.max()),
        diverged_share=share(diverged, random=evaluator.random),
        faults=tuple(faults),
        bands=quantiles(ahead.rms_error, (0.05, 0.5, 0.95)),
        y=tuned.y[median],
        u=tuned.u[median],
        within_limits=not faults,
        max_estimate=None if ahead.max_estimate is None else ahead.max_estimate.max(axis=0),
        by_output={name: (_typical(x[:, 0]), _typical(x[:, 1])) for name, x in each.items()} or None,
        effort=float(effort[1]),
        charge=float(evaluator.goal.charge(effort)),
    )


def _typical(errors: Float[np.ndarray, " samples"]) -> float:
    return estimate(errors).value if errors.any() else 0.0
