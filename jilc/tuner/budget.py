"""How much the tuner may simulate. It counts arithmetic, never time, so that a seed fixes the result."""

from typing import NamedTuple

import numpy as np

from jilc.learners.base import Learner
from jilc.simulation.analysis.cost import trial_cost
from jilc.simulation.problem import Problem

_WORK = 2.4e10
_MOST_CANDIDATES, _MOST_SAMPLES = 4000, 32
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


def plan(
    problem: Problem, learner: Learner, trials: int, random: bool, multiple: float, tasks: int = 1
) -> Budget:
    """A candidate meets all the `tasks`, or a large sample. Checks and validations meet each alike."""
    per_run = (trials + 1) * trial_cost(problem, learner)
    runs, met = _WORK / per_run, min(tasks, _MOST_SAMPLES)
    if not random:
        candidates = max(multiple * float(np.clip(runs / 2 / met, 150, _MOST_CANDIDATES)), 40)
        return Budget(candidates, met, tasks, tasks)
    samples = _power_of_two(max(runs * min(multiple, 1) / 2000, 2 * met - 1), 2, _MOST_SAMPLES)
    candidates = max(multiple * float(np.clip(runs / samples, 100, _MOST_CANDIDATES)), 40)
    checks = _power_of_two(min(runs * min(multiple, 1) / 100, 1024) / tasks, 8, 1024)
    validations = _power_of_two(min(runs / 40, 1024) / tasks, 32, 1024)
    return Budget(candidates, samples, tasks * checks, tasks * validations)


def _power_of_two(value: float, least: int, most: int) -> int:
    return 2 ** int(np.log2(np.clip(value, least, most)))
