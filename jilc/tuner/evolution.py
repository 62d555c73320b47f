"""CMA-ES, which needs no gradients and averages over a rough landscape."""

import cmaes
import numpy as np

from jilc.tuner.evaluate import Evaluator
from jilc.tuner.state import Candidate, Fitness, Stage, State, record

_FULL_COVARIANCE = 40


class Evolution:
    """One search from `start`. Each generation meets fresh realizations, the same for all its members."""

    def __init__(
        self, evaluator: Evaluator, start: Candidate, spread: float, rng: np.random.Generator, stage: str
    ) -> None:
        self.evaluator, self.best, self.stage, size = evaluator, start, stage, len(start.point)
        self._means = [start.point]
        population = 2 * (2 + int(2 * np.log(size + 1))) if evaluator.budget.candidates > 600 else 6
        kind = cmaes.CMA if size <= _FULL_COVARIANCE else cmaes.SepCMA
        self._cma = kind(start.point, spread, seed=int(rng.integers(2**31)), population_size=population)

    def run(self, state: State, candidates: float, last: bool = False) -> Stage:
        """Spend the budget of so many `candidates`, a generation at a time."""
        end = state.spent + candidates
        while state.spent < end and not self._cma.should_stop():
            proposed = np.array([self._cma.ask() for _ in range(self._cma.population_size)])
            # Near the end the candidates differ little, and telling them apart takes more realizations.
            repeats = 2 if last and end - state.spent < candidates / 2 else 1
            state, key = state.next_key()
            state, fitness = self.evaluator.fitness(state, self.best.box, _mirrored(proposed), key, repeats)
            self._select(proposed, fitness)
            state = yield from record(state, self.best)
            if np.ptp(proposed, axis=0).max() < 1e-4:
                break
        return state

    def _select(self, proposed: np.ndarray, fitness: list[Fitness]) -> None:
        order, box = sorted(range(len(proposed)), key=fitness.__getitem__), self.best.box
        self._cma.tell([(proposed[i], rank) for rank, i in enumerate(order)])
        self._means.append(self._cma.mean.copy())
        if self.evaluator.random:
            # The luckiest member says little. The recent centre of the population is the estimate.
            centre = np.mean(self._means[-1 - len(self._means) // 8 :], axis=0)
            self.best = Candidate(fitness[order[len(order) // 4]], box, _mirrored(centre), self.stage)
        elif fitness[order[0]] < self.best.fitness:
            self.best = Candidate(fitness[order[0]], box, _mirrored(proposed[order[0]]), self.stage)


def _mirrored(points: np.ndarray) -> np.ndarray:
    """Fold all of space into the unit box, so that no draw is wasted and the walls bias nothing."""
    return 1 - np.abs(np.mod(points, 2) - 1)
