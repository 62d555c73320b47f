"""Tighten the interval of a formula over a box, by cutting the box where the interval is worst."""

import contextlib
import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jilc.numerics.intervals.arithmetic import ELEMENTARY, LARGE, Interval
from jilc.numerics.intervals.enclosure import enclose
from jilc.numerics.intervals.formulas import Budget, Formula, OverBudget, in_order

_POINTS, _BATCH, _TRIED = 256, 384, 6
_FINEST, _FARTHEST, _HUGE = 1e-15, 1e100, 1e40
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
        spent: whether the budget ended it.
    """

    lo: float
    hi: float
    low: Witness
    high: Witness
    trouble: Witness | None
    spent: bool

    @property
    def most(self) -> float:
        return max(-self.lo, self.hi)

    @property
    def largest(self) -> Witness:
        """The largest size that was seen."""
        return max(self.high, self.low._replace(value=-self.low.value), key=lambda x: x.value)


Aim = Callable[[float, float], tuple[float, float]]
"""From the extremes that were seen, the interval that would do."""


def at_once(formulas: list[Formula], box: Box, budget: Budget) -> list[float]:
    """A bound on the size of each over the whole box, or NaN."""
    ends = {x: Interval(np.array([span.lo]), np.array([span.hi])) for x, span in box.items()}
    found = enclose(in_order(formulas), ends, 1, budget)
    return [float(found[x].most[0]) for x in formulas]


def tighten(formula: Formula, box: Box, aim: Aim, budget: Budget, share: float = 1.0) -> Found:
    """Until the interval is within the `aim`, that is out of reach, or a `share` of the budget is spent.

    It raises `OverBudget` only if it cannot even start.
    """
    reserve, search, trouble = (1 - share) * budget.left, _Search(formula, box, budget), None
    with contextlib.suppress(OverBudget):
        while budget.left > reserve:
            floor, ceiling = aim(search.low.value, search.high.value)
            hopeless = floor > search.low.value or ceiling < search.high.value
            if (trouble := search.trouble()) or hopeless or not search.cut(floor, ceiling):
                break
    lo, hi = search.ends
    trouble, spent = trouble or search.trouble(), budget.left <= reserve
    return Found(float(lo.min()), float(hi.max()), search.low, search.high, trouble, spent)


class _Search:
    """Boxes that cover the whole one. Arrays are [variables, boxes], and `ends` is [2, boxes]."""

    def __init__(self, formula: Formula, box: Box, budget: Budget) -> None:
        self.parts, self.budget = formula.parts(), budget
        self.variables = [part for part in self.parts if part.op == "variable"]
        budget.spend(len(self.variables) * len(self.parts) / 50)
        spans = np.array([_one_period(self.parts, x, box[x]) for x in self.variables], float).reshape(-1, 3)
        self.lo, self.hi, self.whole = spans[:, :1], spans[:, 1:2], spans[:, 2:] > 0
        self.low, self.high = Witness(np.inf, {}), Witness(-np.inf, {})
        self.alarm: Witness | None = None
        self.ends = self._enclosed(self.lo, self.hi, _scattered(self.lo, self.hi, self.whole))
        self.cuts = np.zeros(self.lo.shape, int)

    def trouble(self) -> Witness | None:
        """A box that is cut to a sliver, and is still without a bound, holds a jump or a pole."""
        if not (wild := np.isinf(self.ends).any(axis=0)).any():
            return None
        middle, able = self._middles()
        sliver = wild & (~able & (self.cuts > 0) & ~self.whole & np.isfinite(self.hi - self.lo)).any(axis=0)
        place = np.where(np.abs(middle) < 1e-25, 0, middle)[:, np.argmax(sliver)]
        return self.alarm or (self._witness(np.nan, place) if sliver.any() else None)

    def cut(self, floor: float, ceiling: float) -> bool:
        """Halve the boxes that are furthest outside. False if there are none that can be."""
        self.budget.spend(20 + self.lo.size / 200)
        excess, (middle, able) = _excess(self.ends, floor, ceiling), self._middles()
        if not len(unsettled := np.flatnonzero((excess > 0) & able.any(axis=0))):
            return False
        # Of equals the smallest come first, so that the search dives to a narrow spike.
        far = np.round(np.log10(1 + np.abs(middle).max(axis=0))) * (excess >= LARGE)
        keys = (-self.cuts.sum(axis=0)[unsettled], far[unsettled], -np.round(8 * np.log2(excess[unsettled])))
        tried = min(len(self.variables), _TRIED)
        chosen = unsettled[np.lexsort(keys)[: _BATCH // (2 * tried)]]

        # Each is cut along several of its least cut variables: [variables, halves, tried, chosen].
        axes = np.argsort(np.where(able, self.cuts, np.inf)[:, chosen], axis=0, kind="stable")[:tried]
        lo, hi, cut, cuts, able = (
            x[:, None, None, chosen] for x in (self.lo, self.hi, middle, self.cuts, able)
        )
        along, upper = (
            (np.arange(len(lo))[:, None, None, None] == axes) & able,
            np.arange(2)[:, None, None] > 0,
        )
        lo = np.where(along & upper, cut + self.whole[:, None, None], lo)
        hi, cuts = np.where(along & ~upper, cut, hi), np.broadcast_to(cuts + along, lo.shape)
        ends = self._enclosed(lo.reshape(len(lo), -1), hi.reshape(len(hi), -1), middle[:, chosen])
        ends = np.clip(ends.reshape(2, *lo.shape[1:]), *self.ends[:, chosen])

        # The cut that helps most is kept or, if none helps much, the first.
        left = _excess(ends, floor, ceiling).mean(axis=0) / excess[chosen]
        best, each = np.argmin(np.where(left < 0.9, left, 1), axis=0), np.arange(len(chosen))
        self.lo, self.hi, self.ends, self.cuts = (
            np.hstack([np.delete(old, chosen, axis=1), new[:, :, best, each].reshape(len(old), -1)])
            for old, new in ((self.lo, lo), (self.hi, hi), (self.ends, ends), (self.cuts, cuts))
        )
        return True

    def _middles(self) -> tuple[np.ndarray, np.ndarray]:
        """Where to cut, and whether that is possible."""
        lo, hi, middle = self.lo, self.hi, _middle(self.lo, self.hi, self.whole)
        inside = (lo < middle) & (middle < hi) & (hi - lo > _FINEST * np.abs(middle))
        return middle, np.where(self.whole, lo < hi, inside)

    def _enclosed(self, lo: np.ndarray, hi: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The ends in each box, with infinities for NaN. It notes what the points show."""
        boxes = dict(
            zip(self.variables, map(Interval, np.hstack([lo, points]), np.hstack([hi, points])), strict=True)
        )
        found = enclose(self.parts, boxes, lo.shape[1] + points.shape[1], self.budget)[self.parts[-1]]
        both = np.where(np.isnan(found), [[-np.inf], [np.inf]], found)
        (least, most), lost = both[:, lo.shape[1] :], np.isnan(found.lo[lo.shape[1] :])
        if most.min() < self.low.value:
            self.low = self._witness(most.min(), points[:, most.argmin()])
        if least.max() > self.high.value:
            self.high = self._witness(least.max(), points[:, least.argmax()])
        sure = Interval(least, most).least
        if self.alarm is None and ((huge := sure.max() > _HUGE) or lost.any()):
            # The nearest point that makes the case is the easiest to check.
            telling = sure >= min(1e6 * max(1, sure.min()), sure.max()) if huge else lost
            i = np.argmin(np.where(telling, np.abs(points).max(axis=0, initial=0), np.inf))
            self.alarm = self._witness(np.copysign(sure[i], least[i]) if huge else np.nan, points[:, i])
        return both[:, : lo.shape[1]]

    def _witness(self, value: float, point: np.ndarray) -> Witness:
        return Witness(float(value), dict(zip(self.variables, point.tolist(), strict=True)))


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
