"""When a tuning fails or falls short: say why, and find by short runs what would do better."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jilc.certificate.choice import condition_of
from jilc.certificate.rehearsal import NEAR_THE_FLOOR
from jilc.errors import InputError, warn
from jilc.learners.laws.auto import AutoILC
from jilc.learners.registry import name_of
from jilc.learners.spaces.auto import usual_probe
from jilc.simulation.fast.batch import Progress
from jilc.simulation.trials import LEARNED
from jilc.tuner.budget import larger_budget
from jilc.tuner.explain.diagnosis import causes, saturates
from jilc.tuner.explain.floor import began_at_the_floor, has_learned, round_off
from jilc.tuner.outcome import Outcome
from jilc.tuner.procedure import tune_law
from jilc.tuner.request import Request
from jilc.tuner.result import Advice, Tuning
from jilc.tuner.stages.search import HOPELESS
from jilc.tuner.starts import Starts, given_starts
from jilc.tuner.verdict import hurdle_cost

_SHORT = 0.25
_WORTHWHILE = 2.0
_WEAK = 0.25
_NOTABLE = 0.1
_FEW_PERCENT, _FEW_TRIALS = 0.05, 30
_WITHOUT_19 = {"constraint": "none"}
_NOTHING_TO_LEARN = "The first error is at the noise floor already."


def explained(tuning: Tuning, request: Request, learner: Starts, progress: Progress | None) -> Tuning:
    """`tuning` with its `causes`, `advice` and `hint`. `learner` is what the user asked to tune."""
    return _hinted(_advised(tuning, request, learner, progress), request)


def _hinted(tuning: Tuning, request: Request) -> Tuning:
    """`AutoILC` is named and not tried, since compiling it would take as long as most tunings."""
    tuned, origin = tuning.validation.tuned, request.problem.plant.origin
    slow = tuned.final_rms > _FEW_PERCENT * tuned.first_rms and not _at_the_floor(request, tuning)
    helps = (origin is not None and origin.poor) or (slow and request.trials <= _FEW_TRIALS)
    if not helps or name_of(tuning.learner).startswith(AutoILC.__name__):
        return tuning
    probe = ",".join(f"{x:.2g}" for x in np.ravel(usual_probe(request.surveyed.facts)))
    hint = (
        "AutoILC needs no model and no tuning, and often learns in ten trials, though with no guarantee. It "
        f"was not tried here. If a change of input of {probe} is safe: jilc rig start DIR --reference FILE "
        f"--probe {probe}"
    )
    return dataclasses.replace(tuning, hint=hint)


def _advised(tuning: Tuning, request: Request, learner: Starts, progress: Progress | None) -> Tuning:
    tuned = tuning.validation.tuned
    uses_19 = condition_of(tuning.learner) is not None and request.options.constraint != "none"
    if (origin := request.problem.plant.origin) is not None and origin.poor:  # No law can mend that.
        return tuning
    left = _left_behind(request, tuned) if tuning.feasible else []
    if tuning.feasible:
        if not has_learned(request, tuned):
            return dataclasses.replace(tuning, causes=(_NOTHING_TO_LEARN,))
        weak = tuned.final_rms > _WEAK * tuned.first_rms or bool(left)
        if not (uses_19 or weak) or _at_the_floor(request, tuning):
            return tuning

    def attempt(changes: dict[str, Any]) -> Advice | None:
        if progress is not None:
            progress(0.97, f"trying {Advice.words(changes)}")
        outcome = _short_run(request, **{"learner": learner} | changes)
        if outcome is None:
            return None
        gain = _error(request, tuned) / _error(request, outcome)
        return Advice(changes, outcome.final_rms) if gain > _WORTHWHILE or not tuning.feasible else None

    if request.goal.growth_limit < tuned.growth < np.inf and began_at_the_floor(
        request, tuning.learner, tuned
    ):
        wider = attempt({"growth_limit": int(np.ceil(2 * tuned.growth))})
        by_chance = f"{_NOTHING_TO_LEARN} Chance alone can then take a trial past the limit on growth."
        return dataclasses.replace(
            tuning, causes=(by_chance,), advice=(wider,) if wider else (), advised=True
        )
    # Dropping (19) allows bolder steps, which cannot help where the cautious ones blow up.
    hopeless = request.surveyed.facts.is_long and tuned.growth > HOPELESS
    relaxed = attempt(_WITHOUT_19) if uses_19 and not (hopeless or tuning.causes) else None
    if tuning.feasible and not (relaxed or weak):
        return tuning
    laws, last_resorts = _alternatives(tuning, request, learner)
    advice = [found for found in (relaxed, *map(attempt, laws)) if found]
    if not advice and not tuning.feasible:
        advice = [found for found in [next(filter(None, map(attempt, last_resorts)), None)] if found]
    if not (advice or left) and tuning.feasible:
        return tuning
    for text in left:
        warn(text)
    reasons = [*tuning.causes, *left, *causes(request, uses_19)]
    if relaxed:
        factor = tuned.final_rms / max(relaxed.final_rms, round_off(request, tuned.first_rms))
        cost = f"costs a factor of {factor:.3g}" if tuning.feasible and factor > 1 else "stands in the way"
        reasons.insert(0, f"Condition (19) {cost} here: it keeps every step short of the plant's inverse.")
    too_slow = f"The plant shows no fault, but this law is too slow on it for {request.trials} trials."
    brief = "The plant shows no fault, but no setting of this law was found that both learns and lasts."
    reasons = reasons or [too_slow if tuning.good_for is None else brief]
    if not tuning.feasible and (tuning.good_for or 0) >= request.trials and not tuning.causes:
        reasons.append(
            f"The nearest held its error for {tuning.good_for:,} trials. If you will stop learning by then, "
            "constraint='none' (--constraint none) accepts such a learner."
        )
    work = hurdle_cost(request.rehearser(tuning.learner)) if tuning.good_for is not None else 0.0
    if not tuning.feasible and (needed := larger_budget(work, request.options.budget)):
        reasons.append(
            "Rehearsing every candidate of this law takes more than the budget allows, so only the winner "
            f"was rehearsed. budget={needed} (--budget {needed}) searches among learners that last."
        )
    advice.sort(key=lambda each: each.final_rms)
    return dataclasses.replace(tuning, causes=tuple(reasons), advice=tuple(advice), advised=True)


def _left_behind(request: Request, tuned: Outcome) -> list[str]:
    """A sentence on each output whose error stays large, which the others' progress could hide."""
    if request.problem.scales is None:
        return []
    return [
        f"The output {name} is not learned: its RMS error goes from {first:.3g} to {last:.3g}."
        for (name, (first, last)), scale in zip(
            (tuned.by_output or {}).items(), request.problem.scales, strict=True
        )
        if last > max(LEARNED * first, _NOTABLE * tuned.first_rms * scale)
    ]


def _at_the_floor(request: Request, tuning: Tuning) -> bool:
    """If so, nothing can do twice as well, and no run is needed to show it."""
    tuned, rehearsal, fade = (
        tuning.validation.tuned,
        tuning.certificate.rehearsal,
        getattr(request.disturbance, "fade", None),
    )
    floor = (
        0.0
        if rehearsal is None
        else rehearsal.last_floor.true * (1 if fade is None else fade**request.trials)
    )
    return tuned.final_rms <= max(round_off(request, tuned.first_rms), NEAR_THE_FLOOR * floor)


def _error(request: Request, outcome: Outcome) -> float:
    """What is compared. A user's own objective has no natural zero, so the RMS error stands in for it."""
    error = outcome.final_rms if callable(request.goal.objective) else outcome.score.value
    return error + round_off(request, outcome.first_rms)


def _alternatives(
    tuning: Tuning, request: Request, learner: Starts
) -> tuple[list[dict[str, Any]], Iterator[dict[str, Any]]]:
    """Laws that are always tried, and what is tried if all else fails."""
    own, derived = name_of(tuning.learner), learner is None or isinstance(learner, str | type)
    free, facts = request.options.free, request.surveyed.facts

    def laws(*names: str) -> list[dict[str, Any]]:
        others = (name for name in names if name != own or not derived or free is not None)
        return [{"learner": name} | ({} if free is None else {"free": None}) for name in others]

    def last_resorts() -> Iterator[dict[str, Any]]:
        yield from [{"peak_input": None}] if np.any(request.goal.peak_input < np.inf) else []
        yield from laws("PDILC+Q", *([] if facts.is_long else ["AdaptiveNormOptimalILC"]))
        yield from laws("NonlinearILC") if len(facts.models) > 1 else []
        yield {"trials": 4 * request.trials}

    usual = ["FrequencyILC"] if facts.is_long else ["NormOptimalILC", "PDILC"]
    return laws(*usual, *["ConstrainedILC"] * saturates(request)), last_resorts()


def _short_run(request: Request, learner: Starts, **changes: Any) -> Outcome | None:
    """How a tuning with these changes ends, on a share of the budget. None unless it is feasible for good."""
    changes |= {"budget": _SHORT * request.options.budget, "schedule": False, "anneal": False}
    if request.surveyed.facts.is_long:  # Its few candidates would not repay the compilation of a gradient.
        changes["method"] = "evolution"
    request = request._replace(options=dataclasses.replace(request.options, **changes))
    try:
        starts = given_starts(learner, request.problem, request.surveyed.facts)
        found = tune_law(request, starts, request.budget_for(starts[0]), None)
    except InputError:
        return None
    if found.interrupted:
        raise KeyboardInterrupt
    return found.validation.tuned if found.feasible and found.good_for is None else None
