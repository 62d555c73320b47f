"""CMA-ES, which needs no gradients and averages over a rough landscape."""

import numpy as np

from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.racing import has_converged, race
from jilc.tuner.stages.state import Candidate, Fitness, Stage, State, record

_FULL_COVARIANCE = 40


class Evolution:
    """One search from `start`. Each generation meets fresh realizations, the same for all its members."""

    def __init__(
        self,
        evaluator: Evaluator,
        start: Candidate,
        spread: float,
        rng: np.random.Generator,
        stage: str,
        crowd: int = 1,
    ) -> None:
        """`crowd` multiplies the usual population."""
        import cmaes  # Slow to load, and a descent needs none.

        self.evaluator, self.best, self.stage, size = evaluator, start, stage, len(start.point)
        self._means = [start.point]
        population = 2 * (2 + int(2 * np.log(size + 1))) if evaluator.budget.candidates > 600 else 6
        kind = cmaes.CMA if size <= _FULL_COVARIANCE else cmaes.SepCMA
        # With more coordinates than members, the covariance has repeated eigenvalues. Its axes then turn on
        # the last digit of the start, which would let the plant's units steer the search.
        mean = start.point.round(6) if size > population else start.point
        self._cma = kind(mean, spread, seed=int(rng.integers(2**31)), population_size=crowd * population)

    def run(self, state: State, candidates: float, last: bool = False) -> Stage:
        """Spend the budget of so many `candidates`, a generation at a time, unless it converges first."""
        end, steps = state.spent + candidates, []
        # Near the end the candidates differ little, and telling them apart takes more realizations.
        closing = end - candidates / 2 if last else np.inf
        while state.spent < end and not self._cma.should_stop():
            proposed = np.array([self._cma.ask() for _ in range(self._cma.population_size)])
            state, key = state.next_key()
            repeats, share = (2, 0.6) if state.spent > closing else (1, 1.0)
            state, ranking = race(
                self.evaluator, state, self.best.box, self._placed(proposed), key, share, repeats
            )
            self._select(proposed, ranking)
            state = yield from record(state, self.best)
            steps.append(self.best.fitness)
            if np.ptp(proposed, axis=0).max() < 1e-4:
                break
            if has_converged(steps, 6 + 2 * len(self.best.point)):
                if state.spent > closing or not (last and self.evaluator.random):
                    break
                closing, steps = state.spent, []
        return state

    def _select(self, proposed: np.ndarray, ranking: list[tuple[int, Fitness]]) -> None:
        box, (winner, fitness) = self.best.box, ranking[0]
        self._cma.tell([(proposed[i], rank) for rank, (i, _) in enumerate(ranking)])
        self._means.append(self._cma.mean.copy())
        if self.evaluator.random:
            # The luckiest member says little. The recent centre of the population is the estimate.
            centre = np.mean(self._means[-1 - len(self._means) // 8 :], axis=0)
            self.best = Candidate(ranking[len(ranking) // 4][1], box, self._placed(centre), self.stage)
        elif fitness < self.best.fitness:
            self.best = Candidate(fitness, box, self._placed(proposed[winner]), self.stage)

    def _placed(self, points: np.ndarray) -> np.ndarray:
        """Fold all of space into the unit box, so that no draw is wasted and the walls bias nothing."""
        return 1 - np.abs(np.mod(self.best.box.paced(self._means[0], points), 2) - 1)
