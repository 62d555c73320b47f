"""Adam on exact gradients through the simulation."""

import functools
from typing import Any

import jax
import numpy as np

from jilc.tuner.goal import Metrics
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.racing import has_converged
from jilc.tuner.stages.state import Candidate, Fitness, Stage, State, record

OUTLIER = 2.0
"""A realization's gradient is cut down to this multiple of the median one."""


class Descent:
    """One descent from `start`. Each step meets fresh realizations."""

    def __init__(
        self,
        evaluator: Evaluator,
        start: Candidate,
        rate: float,
        samples: int,
        stage: str,
        outlier: float = OUTLIER,
    ) -> None:
        self.evaluator, self.best, self.rate, self.stage = evaluator, start, rate, stage
        self.samples = evaluator.distinct(samples)
        self._mean = functools.partial(_robust_mean, outlier=outlier)
        self._point = self._safe = start.point
        self._has_run = False
        self._adam = jax.tree.map(
            lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(_adam().init, start.point)
        )

    def run(self, state: State, candidates: float, last: bool = False) -> Stage:
        """Spend the budget of so many `candidates`. The `last` run slows down towards its end.

        Once it has converged, it goes through the rest of that more quickly.
        """
        evaluator, box = self.evaluator, self.best.box
        steps = max(3, int(candidates / evaluator.gradient_cost(self.samples)))
        window, seen, phase, pace = max(20, steps // 4), [], 0.0, 1 / steps
        while phase < 1 - pace / 2:
            state, key = state.next_key()
            state, metrics, slopes = evaluator.gradients(state, box, self._point, key, self.samples)
            excess = metrics.excess(evaluator.trials, state.margins)
            fitness = Fitness(float(excess), float(evaluator.goal.pooled(metrics.cost)))
            if (evaluator.random and excess == 0) or fitness < self.best.fitness:
                self.best = Candidate(fitness, box, self._point, self.stage)
            state = yield from record(state, self.best)
            rate = self.rate * (0.02 + 0.49 * (1 + np.cos(np.pi * phase)) if last else 1)
            self._propose(metrics, slopes, state.margins, rate)
            seen.append(fitness)
            phase += pace
            if has_converged(seen, window):
                pace, seen = max(pace, (1 - phase) / (window / 2)), []
        return state

    def _propose(self, metrics: Metrics, slopes: np.ndarray, margins: np.ndarray, rate: float) -> None:
        """Step downhill or, if no realization has a usable gradient, half-way back.

        Diverged runs count only while there is no point to go back to.
        """
        self._has_run |= bool(np.isfinite(metrics.cost).any())
        usable = np.isfinite(slopes).all(axis=1) & (np.isfinite(metrics.cost) | (not self._has_run))
        if not usable.any():
            self._point = (self._point + self._safe) / 2
            return
        slopes, cost = slopes[usable], metrics.cost[usable]
        breaking = (metrics.violation[usable] + margins).max(axis=1) > 0
        direction = np.zeros(slopes.shape[1])
        if not breaking.all():
            weights = self.evaluator.goal.weights(cost[~breaking])
            direction = self._mean(slopes[~breaking] * weights[:, None])
        if breaking.any():
            direction = direction + 2 * self._mean(slopes[breaking])
        move, self._adam = _adam().update(direction, self._adam)
        step = rate * self.best.box.paces * np.asarray(move)
        self._safe, self._point = self._point, np.clip(self._point - step, 0, 1)


def _robust_mean(slopes: np.ndarray, outlier: float) -> np.ndarray:
    """The mean, in units of a typical gradient. One sensitive realization cannot outvote the others."""
    sizes = np.linalg.norm(slopes, axis=1)
    if not sizes.any():
        return slopes[0]
    return np.mean(slopes / np.maximum(sizes, outlier * np.median(sizes[sizes > 0]))[:, None], axis=0)


@functools.cache
def _adam() -> Any:
    import optax  # It is slow to import, and many searches never need it.

    adam = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12)
    return adam._replace(update=jax.jit(adam.update))
