"""Whether a schedule that was tuned on one reference serves others: try it on some, beside the constants."""

import equinox as eqx
import numpy as np

from jilc.learners.base import Learner
from jilc.simulation.problem import Problem
from jilc.tuner.request import Member
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.select import ranked
from jilc.tuner.stages.state import State

_SHIFTS = (0.15, 0.4, 0.7, 1.0, 1.3, 1.6)
_GAINED, _KEPT = 0.02, 0.5


def narrowness(evaluator: Evaluator, state: State, learner: Learner) -> str | None:
    """A warning, if the schedule keeps less than half of its gain on other references."""
    request = evaluator.request
    if request.family or not request.options.schedule or not state.finalists:
        return None
    finalists = ranked(evaluator, state)
    fewest = min(len(each.point) for each in finalists)
    best = next(each for each in finalists if len(each.point) == fewest)
    constants = best.box.learner_at(best.point)
    problems = [request.problem, *(_shifted(request.problem, share) for share in _SHIFTS)]
    family = tuple(Member("", request._replace(problem=x), x is not request.problem, True) for x in problems)
    budget = evaluator.budget._replace(validations=min(evaluator.budget.validations, 64))
    both = Evaluator(request._replace(family=family), best.box, budget)
    new, old = (
        both.goal.pooled(both.for_validation(each, both.trials).value) for each in (learner, constants)
    )
    with np.errstate(all="ignore"):
        change = np.nan_to_num((new - old) / np.abs(old), nan=0.0, posinf=np.inf)
    own, others = change[0], np.median(change[1:])
    if own > -_GAINED or others < _KEPT * own:
        return None
    elsewhere = (
        f"{'lowers' if others < 0 else 'raises'} it by {abs(others):.0%}" if others < np.inf else "diverges"
    )
    return (
        f"The schedule is likely to serve this reference alone. Against constants, it lowers the score by "
        f"{-own:.0%} here, and {elsewhere} on the same reference shifted in time. If yours will change, "
        "tune on a list of problems (--reference for each), or leave out schedule."
    )


def _shifted(problem: Problem, share: float) -> Problem:
    """A window on the reference and its mirror image, which has the same range and is as smooth.

    It is led in from the first value, where the plant starts.
    """
    old = np.asarray(problem.reference)
    new = np.roll(np.concatenate([old, old[::-1]]), -round(share * len(old)), axis=0)[: len(old)]
    lead_in = np.cos(np.pi / 2 * np.minimum(np.linspace(0, 4, len(old)), 1)) ** 2
    return eqx.tree_at(lambda each: each.reference, problem, new + (lead_in * (old[:1] - new).T).T)
