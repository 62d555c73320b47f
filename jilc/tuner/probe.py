"""Measure whether exact gradients say anything about steps of a useful size."""

import numpy as np

from jilc import memory
from jilc.tuner.ledger import Candidate, Ledger

_STEP = 0.003
_DIRECTIONS = 3
_ENOUGH = 0.8


def gradients_inform(ledger: Ledger, candidates: list[Candidate]) -> tuple[list[bool], str]:
    """The verdict at each candidate, and the reason.

    In each realization, the gradient predicts how the cost changes over a small step. Where the learning
    is smooth it is right. Where it is chaotic it is exact, yet holds only for steps far too small to matter.
    One plant can be both, at different parameters, so each candidate gets its own verdict.
    """
    nowhere = [False] * len(candidates)
    if ledger.bench.gradient_size() > memory.limit():
        return nowhere, "exact gradients would pass the memory limit"
    agreements = [_agreement(ledger, candidate) for candidate in candidates]
    if not any(agreement.size for agreement in agreements):
        return nowhere, "no exact gradient could be measured: every probed run broke a limit or was flat"
    typical = np.array([np.median(agreement) if agreement.size else 0.0 for agreement in agreements])
    informed, step = typical >= _ENOUGH, f"of the change over a step of {_STEP:.1%} of each range"
    if not informed.any():
        return (
            nowhere,
            f"exact gradients predict {typical.max():.0%} {step}, short of the {_ENOUGH:.0%} needed",
        )
    where = "" if informed.all() else f", at {informed.sum()} of the {len(informed)} points probed"
    return informed.tolist(), f"exact gradients predict {np.median(typical[informed]):.0%} {step}{where}"


def _agreement(ledger: Ledger, candidate: Candidate) -> np.ndarray:
    """For each realization and direction: the smaller of prediction and change, over the larger."""
    bench, key, samples = ledger.bench, ledger.fresh_key(), min(ledger.budget.samples, 8)
    point = np.clip(candidate.point, _STEP, 1 - _STEP)
    marks, slopes = ledger.slopes(candidate.space, point, key, samples)
    steps = _STEP * ledger.rng.choice([-1.0, 1.0], (_DIRECTIONS, len(point)))
    moved = bench.at(
        candidate.space, np.concatenate([point + steps, point - steps]), key, samples, bench.trials
    )
    ledger.charge(len(moved.cost))
    excess = (moved.strain + ledger.margins).max(axis=-1)
    aim = np.where((marks.strain + ledger.margins).max(axis=-1) > 0, excess, moved.cost)
    with np.errstate(all="ignore"):
        change, predicted = (aim[:_DIRECTIONS] - aim[_DIRECTIONS:]) / 2, steps @ slopes.T
        ratio = np.nan_to_num(np.minimum(change / predicted, predicted / change), nan=0, neginf=0)
    return np.maximum(ratio, 0)[np.isfinite(change) & (change != 0)]
