"""Judge a learner on each task of a family. The verdict on the family is the least of those."""

import copy
import dataclasses
from typing import NamedTuple

import numpy as np

from jilc.certificate.certify import with_doubts
from jilc.certificate.result import Certificate
from jilc.learners.forecast import attach, forecast_of
from jilc.simulation.fast.batch import Progress
from jilc.tuner.budget import Budget
from jilc.tuner.request import Hurdles, Request
from jilc.tuner.result import TaskResult, Tuning
from jilc.tuner.validate import Validated, with_faults_of
from jilc.tuner.verdict import Verdict, verdict_on

_REHEARSED = 2
"""Of how many failed tasks each candidate of the next search repeats the worst runs."""


class Judgement(NamedTuple):
    whole: Verdict
    tasks: tuple[TaskResult, ...] = ()


def judgement_of(
    request: Request, tuned: Validated, budget: Budget, progress: Progress | None = None
) -> Judgement:
    if not request.family:
        return Judgement(verdict_on(request, tuned, budget))
    verdicts = []
    for member, task, own in zip(request.family, request.tasks, tuned.outcome.by_task, strict=True):
        if progress is not None:
            progress(0.96, f"rehearsing task {member.name}")
        # Each gets a copy, to which it attaches its own forecast.
        verdicts.append(verdict_on(task, Validated(copy.copy(tuned.learner), tuned.stage, own), budget))
    each, held = [x.tuned.outcome for x in verdicts], [i for i, x in enumerate(request.family) if x.held_out]
    outcome = with_faults_of(request, tuned.outcome, each, range(len(each)))
    if outcome.held_out is not None:
        outcome = dataclasses.replace(outcome, held_out=with_faults_of(request, outcome.held_out, each, held))
    good_for, kept_for = (
        min((last for x in verdicts if (last := getattr(x, name)) is not None), default=None)
        for name in ("good_for", "peak_kept_for")
    )
    if not outcome.faults and (forecast := forecast_of(verdicts[request.lead].tuned.learner)) is not None:
        attach(tuned.learner, forecast._replace(good_for=good_for))
    whole = Verdict(
        tuned._replace(outcome=outcome),
        _weakest([x.certificate for x in verdicts]),
        good_for,
        kept_for,
        tuple(dict.fromkeys(doubt for x in verdicts for doubt in x.doubts)),
        _hurdles(request.hurdles, [x for i in request.tuned_on if (x := verdicts[i].hurdles) is not None]),
    )
    tasks = (
        TaskResult(member.name, member.request.problem, member.held_out, x.tuned.outcome, x.certificate)
        for member, x in zip(request.family, verdicts, strict=True)
    )
    return Judgement(whole, tuple(tasks))


def with_doubts_of_fits(tuning: Tuning) -> Tuning:
    """With what each plant's fit warned of in the certificates."""
    learner, trials = tuning.learner, tuning.trials
    if not tuning.tasks:
        return dataclasses.replace(
            tuning, certificate=with_doubts(tuning.certificate, tuning.problem, learner, trials)
        )
    tasks = [
        x._replace(certificate=with_doubts(x.certificate, x.problem, learner, trials)) for x in tuning.tasks
    ]
    return dataclasses.replace(
        tuning, tasks=tuple(tasks), certificate=_weakest([x.certificate for x in tasks])
    )


def _weakest(certificates: list[Certificate]) -> Certificate:
    def strength(each: Certificate) -> tuple[float, ...]:
        passed = each.rehearsal is None or each.rehearsal.passed
        margin = each.lam_margin or -(each.spectral_radius or each.frequency_gain or 0)
        return each.holds, passed, each.applies, each.guaranteed, getattr(each, "proved", False), margin

    return min(certificates, key=strength)


def _hurdles(earlier: Hurdles, failed: list[Hurdles]) -> Hurdles | None:
    if not failed:
        return None
    rehearsed = [each for each in failed if each.runs][:_REHEARSED]
    return Hurdles(
        (*(test for each in failed for test in each.tests), *earlier.tests),
        (*(run for each in rehearsed for run in each.runs), *earlier.runs),
        earlier.cost + float(np.sum([each.cost for each in rehearsed])),
    )
