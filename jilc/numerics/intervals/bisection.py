"""Tighten the interval of a formula over a box, by cutting the box where the interval is worst."""

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jilc.numerics.intervals.arithmetic import ELEMENTARY, LARGE, Interval
from jilc.numerics.intervals.enclosure import enclose
from jilc.numerics.intervals.formulas import Formula, in_order

_POINTS, _BATCH, _TRIED, _ROUNDS = 256, 384, 6, 400
_FINEST, _FARTHEST, _HUGE = 1e-14, 1e100, 1e40
_DECADES = (-3, -1, 0, 0, 0, 1, 1, 2, 3, 4, 6, 9, 15, 30, 60, 100)


class Span(NamedTuple):
    """The range of a variable. A `whole` one takes whole values only."""

    lo: float
    hi: float
    whole: bool = False


Box = Mapping[Formula, Span]


class Witness(NamedTuple):
    """A point, and a value that the formula surely reaches there. It is NaN if it may not exist there."""

    value: float
    point: dict[Formula, float]


class Found(NamedTuple):
    """All values lie from `lo` to `hi`. Those are infinite if they may not exist.

    Attributes:
        low, high: the extremes at the points that were tried.
        trouble: where the formula is huge or may not exist, if that ended the search.
    """

    lo: float
    hi: float
    low: Witness
    high: Witness
    trouble: Witness | None = None

    @property
    def most(self) -> float:
        return max(-self.lo, self.hi)

    @property
    def largest(self) -> Witness:
        """The largest size that was seen."""
        return max(self.high, self.low._replace(value=-self.low.value), key=lambda x: x.value)


Aim = Callable[[float, float], tuple[float, float]]
"""From the extremes that were seen, the interval that would do."""


class Search:
    """It counts its work, never its time, so that a result does not depend on the machine."""

    def __init__(self, budget: float) -> None:
        self.budget = budget

    def at_once(self, formulas: list[Formula], box: Box) -> list[tuple[float, float]]:
        """Their intervals over the whole box."""
        parts = in_order(formulas)
        variables = [part for part in parts if part.op == "variable"]
        lo, hi = (np.array([[box[x][side]] for x in variables], float).reshape(-1, 1) for side in (0, 1))
        found = self._enclosed(parts, variables, lo, hi)
        return [(float(found[x].lo[0]), float(found[x].hi[0])) for x in formulas]

    def tighten(self, formula: Formula, box: Box, aim: Aim, share: float = 1.0) -> Found:
        """Until the interval is within the `aim`, that is out of reach, or a `share` of the budget is spent."""
        parts, reserve = formula.parts(), (1 - share) * max(self.budget, 0)
        variables = [part for part in parts if part.op == "variable"]
        spans = np.array([_one_period(parts, x, box[x]) for x in variables], float).reshape(-1, 3)
        lo, hi, whole = spans[:, :1], spans[:, 1:2], spans[:, 2:] > 0

        def enclosed(lo: np.ndarray, hi: np.ndarray, points: np.ndarray) -> np.ndarray:
            """The ends in each box, with infinities for NaN. It notes what the points show."""
            both = self._enclosed(parts, variables, np.hstack([lo, points]), np.hstack([hi, points]))[formula]
            seen.note(points, Interval(*np.array(both)[:, lo.shape[1] :]))
            ends = np.array(both)[:, : lo.shape[1]]
            return np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)

        seen = _Seen(variables)
        ends, cuts = enclosed(lo, hi, _scattered(lo, hi, whole)), np.zeros(lo.shape, int)
        trouble = None
        for _ in range(_ROUNDS):
            floor, ceiling = aim(seen.low.value, seen.high.value)
            excess, middle = _excess(ends, floor, ceiling), _middle(lo, hi, whole)
            able = (lo < hi) & (
                whole | ((lo < middle) & (middle < hi) & (hi - lo > _FINEST * np.abs(middle)))
            )
            if (wild := excess >= LARGE).any():
                # A box that is cut to a sliver, and is still without a bound, holds a jump or a pole.
                sliver = wild & (~able & (cuts > 0) & ~whole & np.isfinite(hi - lo)).any(axis=0)
                place = np.where(np.abs(middle) < 1e-25, 0, middle)[:, np.argmax(sliver)]
                trouble = seen.trouble or (seen.witness(np.nan, place) if sliver.any() else None)
            open_ = np.flatnonzero((excess > 0) & able.any(axis=0))
            if (
                trouble
                or not len(open_)
                or self.budget <= reserve
                or floor > seen.low.value
                or ceiling < seen.high.value
            ):
                break
            # The worst come first, and of equals the smallest, so that the search dives to a narrow spike.
            tried = min(len(variables), _TRIED)
            far = np.round(np.log10(1 + np.abs(middle[:, open_]).max(axis=0))) * wild[open_]
            rank = np.lexsort((-cuts.sum(axis=0)[open_], far, -np.round(8 * np.log2(excess[open_]))))
            chosen = open_[rank[: _BATCH // (2 * tried)]]
            # Each is cut along several of its least cut variables, and the best of those cuts is kept.
            axes = np.argsort(np.where(able, cuts, np.inf)[:, chosen], axis=0, kind="stable")[:tried]
            along = (np.arange(len(variables))[:, None, None] == axes) & able[:, None, chosen]
            old_lo, old_hi, cut = (x[:, None, chosen] for x in (lo, hi, middle))
            new_lo = np.stack(
                np.broadcast_arrays(old_lo, np.where(along, cut + whole[:, None], old_lo)), axis=1
            )
            new_hi = np.stack(np.broadcast_arrays(np.where(along, cut, old_hi), old_hi), axis=1)
            flat = (x.reshape(len(variables), -1) for x in (new_lo, new_hi))
            new = enclosed(*flat, middle[:, chosen]).reshape(2, 2, tried, -1)
            new = np.array([np.maximum(new[0], ends[0, chosen]), np.minimum(new[1], ends[1, chosen])])
            left = _excess(new, floor, ceiling).sum(axis=0) / (2 * excess[chosen])
            best, each = np.argmin(np.where(left < 0.9, left, 1), axis=0), np.arange(len(chosen))
            deeper = np.stack([cuts[:, None, chosen] + along] * 2, axis=1)
            lo, hi, ends, cuts = (
                np.hstack([np.delete(old, chosen, axis=1), halves[:, :, best, each].reshape(len(old), -1)])
                for old, halves in ((lo, new_lo), (hi, new_hi), (ends, new), (cuts, deeper))
            )
        return Found(float(ends[0].min()), float(ends[1].max()), seen.low, seen.high, trouble)

    def _enclosed(
        self, parts: list[Formula], variables: list[Formula], lo: np.ndarray, hi: np.ndarray
    ) -> dict[Formula, Interval]:
        self.budget -= (20 + sum(1 + len(part.args) / 4 for part in parts)) * (1 + lo.shape[1] / 300)
        return enclose(parts, dict(zip(variables, map(Interval, lo, hi), strict=True)), lo.shape[1])


class _Seen:
    def __init__(self, variables: list[Formula]) -> None:
        self.variables = variables
        self.low, self.high = Witness(np.inf, {}), Witness(-np.inf, {})
        self.trouble: Witness | None = None

    def witness(self, value: float, point: np.ndarray) -> Witness:
        return Witness(float(value), dict(zip(self.variables, point.tolist(), strict=True)))

    def note(self, points: np.ndarray, values: Interval) -> None:
        lo, hi = np.fmax(values.lo, -np.inf), np.fmin(values.hi, np.inf)
        if hi.min() < self.low.value:
            self.low = self.witness(hi.min(), points[:, hi.argmin()])
        if lo.max() > self.high.value:
            self.high = self.witness(lo.max(), points[:, lo.argmax()])
        sure, lost = np.maximum(np.maximum(lo, -hi), 0), np.isnan(values.lo)
        if self.trouble is None and (sure.max() > _HUGE or lost.any()):
            # The nearest point that makes the case is the easiest to check.
            distance = np.abs(points).max(axis=0, initial=0)
            large = sure >= min(1e6 * max(1, sure.min()), sure.max()) if sure.max() > _HUGE else lost
            i = np.argmin(np.where(large, distance, np.inf))
            self.trouble = self.witness(values.lo[i] if lo[i] > 0 else values.hi[i], points[:, i])


def _excess(ends: np.ndarray, floor: float, ceiling: float) -> np.ndarray:
    return np.clip(np.maximum(floor - ends[0], ends[1] - ceiling), 0, LARGE)


def _middle(lo: np.ndarray, hi: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Where to cut: at zero, or by orders of magnitude while the ends are that far apart."""
    with np.errstate(all="ignore"):
        near, far = np.minimum(np.abs(lo), np.abs(hi)), np.maximum(np.abs(lo), np.abs(hi))
        tail = np.where(
            near > _FARTHEST, near, np.maximum(np.maximum(1, 4 * near), np.minimum(near, 1e75) ** 1.5)
        )
        wide = np.where(near > 0, np.sqrt(near) * np.sqrt(far), np.where(far > 1e-30, far / 8, 0))
        size = np.where(np.isinf(far), tail, np.where(far > 8 * near, wide, (near + far) / 2))
        real = np.where((lo < 0) & (hi > 0), 0, np.where(hi > 0, size, -size))
        return np.where(whole, np.floor((lo + hi) / 2), np.clip(real, lo, hi))


def _scattered(lo: np.ndarray, hi: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Corners and inner points, and points of every size where the box is infinite."""
    rng, shape = np.random.default_rng(0), (len(lo), _POINTS)
    sizes = 10.0 ** np.where(rng.random(shape) < 0.7, np.resize(_DECADES, _POINTS), 0)
    with np.errstate(invalid="ignore"):
        inner = lo + (hi - lo) * rng.uniform(-0.5, 1.5, shape)
        points = np.where(np.isfinite(hi - lo), inner, np.round(rng.normal(size=shape), 2) * sizes)
    return np.clip(np.where(whole, np.round(points), points), lo, hi)


def _one_period(parts: list[Formula], variable: Formula, span: Span) -> Span:
    """A shorter span, if the formula repeats in the variable because it is only within sines and cosines."""
    rates: dict[Formula, set[Fraction] | None] = {}  # None if it does not repeat.
    for part in (part for part in parts if part.variables & variable.variables):
        terms = (
            dict(part.args[0].terms) if part.op in ("sin", "cos") else dict.fromkeys(part.args, Fraction(0))
        )
        own = {abs(terms.pop(variable))} if terms.get(variable) else set()
        inner = [rates.get(x, set()) for x in terms]
        rates[part] = None if part is variable or None in inner else own.union(*filter(None, inner))
    if span.whole or not (found := rates[parts[-1]]):
        return span
    common = Fraction(math.gcd(*(c.numerator for c in found)), math.lcm(*(c.denominator for c in found)))
    if max(found) > 64 * common or not 1e-50 < common < 1e50 or np.isfinite(span[:2]).any():
        return span
    return Span(0.0, 2 * np.pi / float(common) * (1 + ELEMENTARY))
