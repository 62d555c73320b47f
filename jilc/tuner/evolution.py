"""CMA-ES, which needs no gradients and averages over a rough landscape."""

import cmaes
import numpy as np

from jilc.tuner.ledger import Candidate, Ledger

_FULL_COVARIANCE = 40


class Evolution:
    """One search from `start`. Each generation meets fresh realizations, the same for all its members."""

    stage = "evolution"

    def __init__(self, ledger: Ledger, start: Candidate, spread: float) -> None:
        self.ledger, self.best, size = ledger, start, len(start.point)
        self._means = [start.point]
        population = 2 * (2 + int(2 * np.log(size + 1))) if ledger.budget.candidates > 600 else 6
        kind = cmaes.CMA if size <= _FULL_COVARIANCE else cmaes.SepCMA
        seed = int(ledger.rng.integers(2**31))
        self._cma = kind(start.point, spread, seed=seed, population_size=population)

    def run(self, candidates: float, last: bool = False) -> Candidate:
        ledger, space = self.ledger, self.best.space
        end = ledger.spent + candidates
        while ledger.spent < end and not self._cma.should_stop():
            drawn = np.array([self._cma.ask() for _ in range(self._cma.population_size)])
            # Near the end the candidates differ little, and telling them apart takes more realizations.
            repeats = 2 if last and end - ledger.spent < candidates / 2 else 1
            standings = ledger.standings(space, _mirrored(drawn), ledger.fresh_key(), repeats)
            order = sorted(range(len(drawn)), key=standings.__getitem__)
            self._cma.tell([(drawn[i], rank) for rank, i in enumerate(order)])
            self._means.append(self._cma.mean.copy())
            if ledger.bench.random:
                # The luckiest member says little. The recent centre of the population is the estimate.
                centre = np.mean(self._means[-1 - len(self._means) // 8 :], axis=0)
                self.best = Candidate(standings[order[len(order) // 4]], space, _mirrored(centre), self.stage)
            elif standings[order[0]] < self.best.standing:
                self.best = Candidate(standings[order[0]], space, _mirrored(drawn[order[0]]), self.stage)
            ledger.note(self.best)
            if np.ptp(drawn, axis=0).max() < 1e-4:
                break
        return self.best


def _mirrored(points: np.ndarray) -> np.ndarray:
    """Fold all of space into the unit box, so that no draw is wasted and the walls bias nothing."""
    return 1 - np.abs(np.mod(points, 2) - 1)
