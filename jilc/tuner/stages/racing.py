"""Spend no runs where they change nothing: on hopeless candidates, or on a search that has converged."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jilc.tuner.stages.box import Box
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.state import Fitness, State

_FEWEST = 8
_WORTHWHILE = 0.005


def race(
    evaluator: Evaluator,
    state: State,
    box: Box,
    points: np.ndarray,
    key: PRNGKeyArray,
    share: float,
    repeats: int = 1,
) -> tuple[State, list[tuple[int, Fitness]]]:
    """Rank candidates, best first. Halfway through the realizations, only the best `share` of them go on."""
    samples = evaluator.samples(repeats)
    half, kept = samples // 2, math.ceil(share * len(points))
    if len(points) < _FEWEST or kept == len(points) or half < evaluator.fewest_samples:
        state, found = evaluator.measured(state, box, points, key, samples)
        return state, _ranked(range(len(points)), evaluator.judged(state, found, box, points))
    state, early = evaluator.measured(state, box, points, key, half)
    order = _ranked(range(len(points)), evaluator.judged(state, early, box, points))
    leaders = [index for index, _ in order[:kept]]
    state, late = evaluator.measured(state, box, points[leaders], key, half, first=half)
    whole = jax.tree.map(lambda a, b: np.concatenate([a[leaders], b], axis=1), early, late)
    return state, _ranked(leaders, evaluator.judged(state, whole, box, points[leaders])) + order[kept:]


def _ranked(indices: Sequence[int], fitness: list[Fitness]) -> list[tuple[int, Fitness]]:
    return sorted(zip(indices, fitness, strict=True), key=lambda pair: pair[1])


def has_converged(steps: Sequence[Fitness], window: int) -> bool:
    """Whether the last `window` steps, within the limits, were no better than the ones before them."""
    if len(steps) < 2 * window:
        return False
    before, now = (np.array(part) for part in (steps[-2 * window : -window], steps[-window:]))
    if np.median(before[:, 0]) > 0 or np.median(now[:, 0]) > 0 or not np.isfinite([before, now]).all():
        return False
    old, new = before[:, 1].mean(), now[:, 1].mean()
    return bool(old - new <= _WORTHWHILE * abs(old))
