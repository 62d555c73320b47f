"""Adam on exact gradients through the simulation."""

import jax
import numpy as np
import optax
from jaxtyping import Array

from jilc.tuner.goal import Marks
from jilc.tuner.ledger import Candidate, Ledger, Standing

_ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12)


class Descent:
    """One descent from `start`. Each step meets fresh realizations."""

    stage = "gradient"

    def __init__(self, ledger: Ledger, start: Candidate, rate: float, samples: int) -> None:
        self.ledger, self.best, self.rate = ledger, start, rate
        self.samples = samples if ledger.bench.random else 1
        self._point = self._safe = start.point
        self._state = _ADAM.init(jax.numpy.asarray(start.point))

    def run(self, candidates: float, last: bool = False) -> Candidate:
        ledger, space = self.ledger, self.best.space
        steps = max(3, int(candidates / ledger.gradient_cost(self.samples)))
        for step in range(steps):
            marks, slopes = ledger.slopes(space, self._point, ledger.fresh_key(), self.samples)
            excess, score = ledger.excess(marks, ledger.margins), ledger.bench.goal.pooled(marks.cost)
            here = Candidate(Standing(float(excess), float(score)), space, self._point, self.stage)
            if (ledger.bench.random and excess == 0) or here.standing < self.best.standing:
                self.best = here
            ledger.note(self.best)
            direction = self._direction(marks, slopes)
            if direction is None:
                self._point = (self._point + self._safe) / 2
                continue
            move, self._state = _adam_step(direction, self._state)
            rate = self.rate * (0.02 + 0.49 * (1 + np.cos(np.pi * step / steps)) if last else 1)
            self._safe, self._point = self._point, np.clip(self._point - rate * np.asarray(move), 0, 1)
        return self.best

    def _direction(self, marks: Marks, slopes: np.ndarray) -> np.ndarray | None:
        usable = np.isfinite(slopes).all(axis=1) & np.isfinite(marks.cost)
        if not usable.any():
            return None
        slopes, cost = slopes[usable], marks.cost[usable]
        breaking = (marks.strain[usable] + self.ledger.margins).max(axis=1) > 0
        direction = np.zeros(slopes.shape[1])
        if not breaking.all():
            direction = _robust_mean(
                slopes[~breaking] * self.ledger.bench.goal.weights(cost[~breaking])[:, None]
            )
        if breaking.any():
            direction = direction + 2 * _robust_mean(slopes[breaking])
        return direction


def _robust_mean(slopes: np.ndarray) -> np.ndarray:
    """The mean, in units of a typical gradient. One sensitive realization cannot outvote the others."""
    sizes = np.linalg.norm(slopes, axis=1)
    if not sizes.any():
        return slopes[0]
    return np.mean(slopes / np.maximum(sizes, 2 * np.median(sizes[sizes > 0]))[:, None], axis=0)


@jax.jit
def _adam_step(direction: Array, state: optax.OptState) -> tuple[optax.Updates, optax.OptState]:
    return _ADAM.update(direction, state)
