"""Measure whether exact gradients say anything about steps of a useful size.

In each realization, the gradient predicts how the cost changes over a small step. Where the learning is
smooth it is right. Where it is chaotic it is exact, yet holds only for steps far too small to matter.
"""

from typing import NamedTuple

import numpy as np

from jilc import resources
from jilc.tuner.stages.evaluate import Evaluator
from jilc.tuner.stages.state import Candidate, State

ENOUGH = 0.8
_HOPELESS = 0.4
_STEP, _FINER = 0.003, 10
_DIRECTIONS = 3


class Agreement(NamedTuple):
    """For each realization and direction, the smaller of prediction and change over the larger."""

    ratios: np.ndarray
    exact: bool

    @property
    def typical(self) -> float:
        return float(np.median(self.ratios)) if self.ratios.size else 0.0

    def __str__(self) -> str:
        source = "exact gradients" if self.exact else "local slopes"
        return f"{source} predict {self.typical:.0%} of the change over a step of {_STEP:.1%} of each range"


def settled_method(evaluator: Evaluator, state: State) -> State | None:
    """`state` with its method, if that needs no measurement."""
    if evaluator.has_weights:
        return state._replace(method="gradient", reason="the law holds a network")
    if evaluator.request.hurdles:
        return state._replace(method="evolution", reason="a first choice failed its test or its rehearsal")
    if (asked := evaluator.request.options.method) != "auto":
        return state._replace(method=asked, reason="it was asked for")
    if evaluator.gradient_size() > resources.memory_limit():
        return state._replace(method="evolution", reason="exact gradients would pass the memory limit")
    return None


def choose_method(evaluator: Evaluator, state: State, starts: list[Candidate]) -> tuple[State, list[bool]]:
    """Whether to follow gradients from each start. The new state has the method and its reason.

    One plant can be smooth and chaotic, at different parameters, so each start gets its own verdict.
    """
    if settled := settled_method(evaluator, state):
        return settled, [settled.method == "gradient"] * len(starts)
    found = []
    for start in starts:
        state, each = agreement(evaluator, state, start, min(evaluator.budget.samples, 8))
        found.append(each)
    informed = [each.typical >= ENOUGH for each in found]
    state = _with_verdict(state, max(found, key=lambda each: (each.typical, each.ratios.size)))
    where = f", at the best of the {len(found)} points probed" if any(informed) and not all(informed) else ""
    return state._replace(reason=state.reason + where), informed


def _with_verdict(state: State, found: Agreement) -> State:
    if found.typical >= ENOUGH:
        return state._replace(method="gradient", reason=str(found))
    nothing = "no exact gradient could be measured: every probed run broke a limit or was flat"
    short = f"{found}, short of the {ENOUGH:.0%} needed"
    return state._replace(method="evolution", reason=short if found.ratios.size else nothing)


def agreement(evaluator: Evaluator, state: State, start: Candidate, samples: int) -> tuple[State, Agreement]:
    """A much smaller step stands in for the gradient at first, which spares its compilation under chaos."""
    point, (state, key) = np.clip(start.point, _STEP, 1 - _STEP), state.next_key()
    state, rng = state.next_rng()
    steps = _STEP * start.box.paces * rng.choice([-1.0, 1.0], (_DIRECTIONS, len(point)))
    moves = np.concatenate([0 * steps[:1], steps, -steps, steps / _FINER, -steps / _FINER])
    moved = evaluator.metrics(start.box, point[None] + moves, key, samples, evaluator.trials)
    state = evaluator.charged(state, len(moves) * samples / evaluator.budget.samples)
    excess = (moved.violation + state.margins).max(axis=-1)
    aim = np.where(excess[:1] > 0, excess, moved.cost)[1:].reshape(2, 2, _DIRECTIONS, samples)
    with np.errstate(all="ignore"):
        change, finer = (aim[:, 0] - aim[:, 1]) / 2

    def compared(predicted: np.ndarray, exact: bool) -> Agreement:
        with np.errstate(all="ignore"):
            ratio = np.nan_to_num(np.minimum(change / predicted, predicted / change), nan=0, neginf=0)
        return Agreement(np.maximum(ratio, 0)[np.isfinite(change) & (change != 0)], exact)

    if (rough := compared(_FINER * finer, exact=False)).typical < _HOPELESS:
        return state, rough
    state, _, slopes = evaluator.gradients(state, start.box, point, key, samples)
    with np.errstate(all="ignore"):
        return state, compared(steps @ slopes.T, exact=True)
