"""Judge a tuned learner as `certify` would, and turn a failure into hurdles for the next search."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jilc.certificate.assumptions import Loop
from jilc.certificate.certify import judge
from jilc.certificate.choice import condition_of, convergence_test
from jilc.certificate.convergence import Observation
from jilc.certificate.rehearsal import RELAPSE, Rehearsal, Runs
from jilc.certificate.rehearser import Rehearser
from jilc.certificate.result import OUT_OF_REACH, Certificate
from jilc.learners.base import Learner
from jilc.learners.forecast import Forecast, Outline, attach
from jilc.learners.spaces.base import space_of
from jilc.tuner.budget import Budget, larger_budget
from jilc.tuner.request import Hurdles, Request
from jilc.tuner.validate import Validated

_WITNESSES, _FORECAST_TRIALS = 2, 50
_AIMED = (0.01, 0.7)
_DIVERGED, _MANY = 30.0, 0.05


class Verdict(NamedTuple):
    """`tuned` has any further faults in its outcome.

    Attributes:
        good_for: the last trial that it is good for, if it failed its test, or relapsed or passed
            `peak_input` in rehearsal.
        peak_kept_for: the last trial that keeps `peak_input`, if a later one does not.
        doubts: why the plant's fit cannot vouch for it.
        hurdles: what a new search must clear to do better. None if searching again is no use.
    """

    tuned: Validated
    certificate: Certificate
    good_for: int | None
    peak_kept_for: int | None
    doubts: tuple[str, ...]
    hurdles: Hurdles | None


def verdict_on(request: Request, tuned: Validated, budget: Budget) -> Verdict:
    learner, outcome, rehearser = tuned.learner, tuned.outcome, request.rehearser(tuned.learner)
    rehearsal = rehearser.rehearsal(request.surveyed.tracking_input)
    loop = Loop(
        request.problem, learner, request.disturbance, request.surveyed, request.slopes, rehearser, rehearsal
    )
    observation = Observation(
        request.last_trial, budget.checks, request.options.seed, seen=outcome.max_estimate
    )
    certificate = judge(loop, observation)
    untested, unrehearsed = _test_fault(loop, certificate), _rehearsal_fault(request, rehearsal)
    relapses = _relapses(request, rehearsal)
    good_for = rehearsal.held_until(request.trials) if untested or unrehearsed or relapses else None
    faults = [fault for fault in (untested, unrehearsed) if fault]
    if request.options.constraint == "none" and (good_for is None or good_for >= request.trials):
        faults = []
    doubts = _doubts(request, learner)
    improvable = (faults or (relapses and request.options.constraint != "none")) and not (
        doubts or outcome.faults
    )
    hurdles = _hurdles(request, loop, bool(unrehearsed) or relapses) if improvable else None
    faults += ["rests on a fit that cannot vouch for it"] * bool(doubts)
    outcome = dataclasses.replace(
        outcome, faults=(*outcome.faults, *faults), within_limits=outcome.within_limits and not faults
    )
    kept_for = None if outcome.faults else _peak_kept_for(request, rehearsal)
    good_for = min((last for last in (good_for, kept_for) if last is not None), default=None)
    if not outcome.faults:
        attach(learner, _forecast(request, rehearsal, good_for))
    return Verdict(tuned._replace(outcome=outcome), certificate, good_for, kept_for, doubts, hurdles)


def _keeps_a_test(loop: Loop) -> bool:
    """A `Condition` is kept by the search itself. Where the gain vanishes, a linearisation says nothing."""
    curved = loop.slopes.breach and len(loop.surveyed.facts.models) > 1
    return not (condition_of(loop.learner) or curved)


def _test_fault(loop: Loop, certificate: Certificate) -> str | None:
    if not _keeps_a_test(loop) or certificate.test == "none" or "a linear update" in certificate.unmet:
        return None
    lost = not certificate.applies and loop.rehearsal.passed and OUT_OF_REACH.intersection(certificate.unmet)
    return f"fails the {certificate.test} test" if lost or not certificate.holds else None


def _rehearsal_fault(request: Request, rehearsal: Rehearsal) -> str | None:
    if rehearsal.fault:
        return f"fails in rehearsal (it {rehearsal.fault})"
    if np.any(_later(request, rehearsal, rehearsal.runs) > request.goal.growth_limit):
        return f"breaks the limit on error growth in rehearsal, after trial {request.last_trial}"
    return None


def _relapses(request: Request, rehearsal: Rehearsal) -> bool:
    """Whether many runs give up more than half of what they had learned, in logarithms. That is no fault."""
    errors = rehearsal.runs.rms_error.astype(float)
    first, tuned = errors[:, 0], errors[:, request.trials]
    ceiling = np.max([RELAPSE * tuned, 2 * np.sqrt(first * tuned), 2 * _AIMED[0] * first], axis=0)
    return bool(np.mean(errors[:, request.trials :].max(axis=1) > ceiling + rehearsal.negligible) > _MANY)


def _peak_kept_for(request: Request, rehearsal: Rehearsal) -> int | None:
    """A learner can keep `peak_input` through the look-ahead merely by being slow."""
    over = (rehearsal.runs.peak_input[:, request.last_trial + 1 :] > request.goal.peak_input).any(axis=(0, 2))
    return request.last_trial + int(np.argmax(over)) if over.any() else None


def _later(request: Request, rehearsal: Rehearsal, runs: Runs) -> np.ndarray:
    """Each run's largest error past the look-ahead, over its first."""
    with np.errstate(invalid="ignore"):
        later = runs.rms_error[:, request.last_trial + 1 :].max(axis=1)
        return np.nan_to_num(later / rehearsal.bars(runs), nan=np.inf, posinf=np.inf)


def _doubts(request: Request, learner: Learner) -> tuple[str, ...]:
    """What the fit warned of, as far as it bears on this law."""
    origin = request.problem.plant.origin
    if origin is None or not (origin.poor or (origin.open_gain and space_of(learner).needs_one_sign)):
        return ()
    anyway = "To take the fit as it is, pass trust_model=True (--trust-model)."
    if origin.poor:
        return (f"The fit misses its own data. Mend what it warned of, and fit again. {anyway}",)
    return (
        "The fit leaves the input's first effect open, and this law rests on that. Log an input with faster "
        f"changes and fit again, or choose a law that uses the whole response. {anyway}",
    )


def _hurdles(request: Request, loop: Loop, rehearsed: bool) -> Hurdles:
    """The law's test on every plant, hardest first; and the runs of the rehearsal that went worst."""
    measures = request.hurdles.tests
    if not measures and _keeps_a_test(loop) and loop.learner.law.linear:
        measures = tuple(convergence_test(loop.learner).shortfalls(loop))
    measures = tuple(sorted(measures, key=lambda measure: -measure(loop.learner)))
    rehearser, rehearsal = loop.rehearser, loop.rehearsal
    cost = request.hurdles.cost + hurdle_cost(rehearser)
    if not rehearsed or larger_budget(cost, request.options.budget):
        return dataclasses.replace(request.hurdles, tests=measures)
    by_block = _shortfalls(request, rehearsal, rehearsal.runs).reshape(-1, rehearser.lanes).max(axis=1)
    worst = [rehearser.settings[i] for i in np.argsort(-by_block, kind="stable")[:_WITNESSES]]

    loud = rehearser.loud * bool(np.isinf(rehearsal.loud.rms_error).any())
    worst = worst[: _WITNESSES - len(loud)]

    def measure(learner: Learner) -> float:
        runs, stated = rehearser.run([*worst, *loud], learner), len(worst) * rehearser.lanes
        return float(max(_shortfalls(request, rehearsal, runs)[:stated].max(), _lost(runs).max()))

    return Hurdles(measures, (measure, *request.hurdles.runs), cost)


def hurdle_cost(rehearser: Rehearser) -> float:
    """Of taking one candidate through the runs of the rehearsal that went worst."""
    return _WITNESSES * rehearser.lanes * rehearser.trials * rehearser.trial_cost


def _shortfalls(request: Request, rehearsal: Rehearsal, runs: Runs) -> np.ndarray:
    """How far each run is from holding its error, in logarithms. This asks for more than a bare pass."""
    with np.errstate(all="ignore"):
        aim = np.clip(RELAPSE * runs.rms_error[:, request.trials] / rehearsal.bars(runs), *_AIMED)
        over = np.log(_later(request, rehearsal, runs) / aim)
    over = np.maximum(np.nan_to_num(over, nan=_DIVERGED), 0.1 * rehearsal.rising(runs))
    return np.minimum(over, _DIVERGED) + _lost(runs)


def _lost(runs: Runs) -> np.ndarray:
    """The share of each run's trials that came after it had diverged."""
    return np.isinf(runs.rms_error).mean(axis=1)


def _forecast(request: Request, rehearsal: Rehearsal, good_for: int | None) -> Forecast:
    problem, runs = request.problem, rehearsal.runs
    last = rehearsal.trials if good_for is None else good_for
    rows = np.arange(min(last, max(request.last_trial, _FORECAST_TRIALS)) + 1)
    errors, peaks = (
        runs.rms_error[:, : last + 1].astype(float),
        runs.peak_learned[:, : last + 1].astype(float),
    )
    noise = max(rehearsal.first_floor.measured, rehearsal.last_floor.measured)
    return Forecast(
        np.minimum.reduceat(errors.min(axis=0), rows),
        np.maximum.reduceat(np.hypot(errors.max(axis=0), noise), rows),
        np.maximum.reduceat(peaks.max(axis=0), rows),
        np.ones(1) if problem.scales is None else problem.scales,
        Outline.of(problem.reference, problem.u0, problem.weights),
        good_for,
    )
