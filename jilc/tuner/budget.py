"""How much the tuner may simulate. It counts arithmetic, never time, so that a seed fixes the result."""

from typing import NamedTuple

import numpy as np

from jilc.learners.base import Learner
from jilc.simulation.analysis.cost import trial_cost
from jilc.simulation.problem import Problem

_WORK = 2.4e10
_MOST_CANDIDATES = 4000
_HURDLE_WORK, _MOST_HURDLE_WORK, _HURDLE_CANDIDATES = 1e11, 4e11, (80, 500)


class Budget(NamedTuple):
    """A budget, in candidates: one candidate is one learner run on `samples` realizations.

    Attributes:
        checks: how many realizations judge each finalist.
        validations: how many validate the result.
    """

    candidates: float
    samples: int
    checks: int
    validations: int

    @property
    def runs(self) -> int:
        return round(self.candidates * self.samples)

    def over_hurdles(self, cost: float, multiple: float) -> "Budget":
        """For a search in which each candidate takes this much more work."""
        affordable = _HURDLE_WORK * max(multiple, 0.25) / max(cost, 1)
        return self._replace(
            candidates=float(np.clip(min(affordable, 2 * self.candidates), *_HURDLE_CANDIDATES))
        )


def larger_budget(cost: float, multiple: float) -> int | None:
    """The multiple that the smallest search over hurdles of this cost needs, if `multiple` is too little."""
    needed = int(np.ceil(_HURDLE_CANDIDATES[0] * cost / _MOST_HURDLE_WORK))
    return needed if needed > max(multiple, 1) else None


def plan(problem: Problem, learner: Learner, trials: int, random: bool, multiple: float) -> Budget:
    per_run = (trials + 1) * trial_cost(problem, learner)
    runs = _WORK / per_run
    if not random:
        return Budget(max(multiple * float(np.clip(runs / 2, 150, _MOST_CANDIDATES)), 40), 1, 1, 1)
    samples = _power_of_two(runs * min(multiple, 1) / 2000, 2, 32)
    candidates = max(multiple * float(np.clip(runs / samples, 100, _MOST_CANDIDATES)), 40)
    checks = _power_of_two(runs * min(multiple, 1) / 100, 8, 1024)
    return Budget(candidates, samples, checks, _power_of_two(runs / 40, 32, 1024))


def _power_of_two(value: float, least: int, most: int) -> int:
    return 2 ** int(np.log2(np.clip(value, least, most)))
