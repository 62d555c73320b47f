"""Measure whether exact gradients say anything about steps of a useful size."""

import numpy as np

from jilc import memory
from jilc.tuner.evaluate import Evaluator
from jilc.tuner.state import Candidate, State

_STEP = 0.003
_DIRECTIONS = 3
_ENOUGH = 0.8


def choose_method(evaluator: Evaluator, state: State, starts: list[Candidate]) -> tuple[State, list[bool]]:
    """Whether to follow gradients from each start. For "auto", the new state has the method and its reason.

    In each realization, the gradient predicts how the cost changes over a small step. Where the learning
    is smooth it is right. Where it is chaotic it is exact, yet holds only for steps far too small to matter.
    One plant can be both, at different parameters, so each start gets its own verdict.
    """
    if evaluator.task.options.method != "auto":
        return state, [state.method == "gradient"] * len(starts)
    if evaluator.gradient_size() > memory.limit():
        reason = "exact gradients would pass the memory limit"
        return state._replace(method="evolution", reason=reason), [False] * len(starts)
    agreements = []
    for start in starts:
        state, agreement = _agreement(evaluator, state, start)
        agreements.append(agreement)
    typical = np.array([np.median(agreement) if agreement.size else 0.0 for agreement in agreements])
    informed, step = typical >= _ENOUGH, f"of the change over a step of {_STEP:.1%} of each range"
    if informed.any():
        where = "" if informed.all() else f", at {informed.sum()} of the {len(informed)} points probed"
        reason = f"exact gradients predict {np.median(typical[informed]):.0%} {step}{where}"
    elif any(agreement.size for agreement in agreements):
        reason = f"exact gradients predict {typical.max():.0%} {step}, short of the {_ENOUGH:.0%} needed"
    else:
        reason = "no exact gradient could be measured: every probed run broke a limit or was flat"
    method = "gradient" if informed.any() else "evolution"
    return state._replace(method=method, reason=reason), informed.tolist()


def _agreement(evaluator: Evaluator, state: State, start: Candidate) -> tuple[State, np.ndarray]:
    """For each realization and direction: the smaller of prediction and change, over the larger."""
    point, samples = np.clip(start.point, _STEP, 1 - _STEP), min(evaluator.budget.samples, 8)
    state, key = state.next_key()
    state, here, slopes = evaluator.gradients(state, start.box, point, key, samples)
    state, rng = state.next_rng()
    steps = _STEP * rng.choice([-1.0, 1.0], (_DIRECTIONS, len(point)))
    points = np.concatenate([point + steps, point - steps])
    moved = evaluator.metrics(start.box, points, key, samples, evaluator.trials)
    excess = (moved.violation + state.margins).max(axis=-1)
    aim = np.where((here.violation + state.margins).max(axis=-1) > 0, excess, moved.cost)
    with np.errstate(all="ignore"):
        change, predicted = (aim[:_DIRECTIONS] - aim[_DIRECTIONS:]) / 2, steps @ slopes.T
        ratio = np.nan_to_num(np.minimum(change / predicted, predicted / change), nan=0, neginf=0)
    return evaluator.charged(state, len(aim)), np.maximum(ratio, 0)[np.isfinite(change) & (change != 0)]
