"""Select among the finalists, on more realizations than the search used and past the tuned trials."""

import numpy as np

from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.state import Candidate, Fitness, State

_FAR = 2.0
_NEARLY = 0.1
_RESERVE = np.array([0.02, 0.005, 0.02, 0.0])
"""A little room inside each limit, so that the validation's own worst realization keeps it too."""


def score(evaluator: Evaluator, finalist: Candidate) -> float:
    return float(evaluator.goal.pooled(evaluator.for_selection(finalist, evaluator.trials).cost))


def fitness(evaluator: Evaluator, finalist: Candidate) -> Fitness:
    """Unlike `score`, this runs the look-ahead, which is costly."""
    excess = _excess(evaluator, finalist)
    if excess == 0 and evaluator.request.hurdles:
        (excess,) = evaluator.shortfalls(finalist.box, finalist.point[None])
    return Fitness(excess, score(evaluator, finalist))


def _excess(evaluator: Evaluator, finalist: Candidate) -> float:
    ahead = evaluator.for_selection(finalist, evaluator.last_trial)
    return max(
        float(x.excess(evaluator.trials, _RESERVE * evaluator.random)) for x in evaluator.by_task(ahead)
    )


def ranked(evaluator: Evaluator, state: State) -> list[Candidate]:
    """The finalists, best first, by their score alone."""
    return sorted(state.finalists, key=lambda finalist: score(evaluator, finalist))


def select(evaluator: Evaluator, state: State) -> Candidate:
    """The best finalist within the limits or, failing that, the one that breaks them least."""
    finalists = ranked(evaluator, state)
    within = next((each for each in finalists if fitness(evaluator, each).excess == 0), None)
    return within or min(finalists, key=lambda each: fitness(evaluator, each))


def leaders(evaluator: Evaluator, state: State) -> list[Candidate]:
    """The selected finalist, and then those within the limits that score nearly as well."""
    best = select(evaluator, state)
    bar = score(evaluator, best) + _NEARLY * abs(score(evaluator, best))
    near = [each for each in ranked(evaluator, state) if each is not best and score(evaluator, each) <= bar]
    return [best, *(each for each in near if fitness(evaluator, each).excess == 0)]


def tightened(evaluator: Evaluator, state: State, rejected: Candidate) -> State | None:
    """`state`, with limits under which the search rejects this finalist too. None if that gains nothing."""
    failed, best = fitness(evaluator, rejected), fitness(evaluator, select(evaluator, state))
    if _excess(evaluator, rejected) == 0 or (
        best.excess == 0 and best.score - failed.score <= 0.01 * abs(best.score)
    ):
        return None
    tuned, ahead = (evaluator.for_selection(rejected, k) for k in (evaluator.trials, evaluator.last_trial))
    early, late = (metrics.excess(evaluator.trials, state.margins) for metrics in (tuned, ahead))
    # Looking ahead is costly, and pointless while the tuned trials are far outside the limits.
    further = early < _FAR and late > early + 1e-6 and state.last_trial < evaluator.last_trial
    state = state._replace(last_trial=evaluator.last_trial) if further else state
    if not evaluator.random:
        return state if further else None
    seen = (tuned if further else ahead).violation.max(axis=0) + _RESERVE
    return state._replace(margins=state.margins + np.where(seen > 0, np.minimum(seen, 0.2) + 0.02, 0))
