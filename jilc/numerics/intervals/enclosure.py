"""Evaluate formulas over many boxes at once."""

import functools
from collections.abc import Mapping

import numpy as np

from jilc.numerics.intervals import arithmetic
from jilc.numerics.intervals.arithmetic import FUNCTIONS, Interval, around, hull, only_if, outwards
from jilc.numerics.intervals.formulas import Budget, Formula
from jilc.numerics.intervals.tails import tamed


def enclose(
    parts: list[Formula], boxes: Mapping[Formula, Interval], count: int, budget: Budget
) -> dict[Formula, Interval]:
    """The intervals of `parts`, which are `in_order`. Each variable has an interval in `count` boxes."""

    def spend(work: float) -> None:
        budget.spend(work * (1 + count / 300))

    found: dict[Formula, Interval] = {}
    with np.errstate(all="ignore"):
        for part in parts:
            spend(1 + len(part.args) / 4)
            if part.op == "variable":
                found[part] = outwards(*boxes[part], 0)
            elif part.op in ("number", "opaque", "unknown"):
                ends = {"opaque": (-np.inf, np.inf), "unknown": (np.nan, np.nan)}.get(part.op)
                found[part] = Interval(*(np.full(count, end) for end in ends or around(part.data)))
            else:
                found[part] = _interval(part, [found[arg] for arg in part.args])
                if part.op == "product" and np.isinf(found[part].most).any():
                    found[part] = tamed(part, found, spend)
    return found


def _interval(part: Formula, args: list[Interval]) -> Interval:
    op, x = part.op, args[0]
    if op in FUNCTIONS:
        return FUNCTIONS[op](x)
    if op == "sum":
        scales = Interval(*np.array([around(c) for c in part.data]).T[:, :, None])
        return arithmetic.total(arithmetic.times(scales, _stacked(args)))
    if op == "product":
        return functools.reduce(arithmetic.times, map(arithmetic.power, args, part.data))
    if op == "power":
        return arithmetic.power(x, part.data)
    if op == "max":
        return Interval(np.maximum(x.lo, args[1].lo), np.maximum(x.hi, args[1].hi))
    if op == "cases":
        return hull(_stacked(args[1:]), np.array([x.lo < 0, (x.lo <= 0) & (x.hi >= 0), x.hi > 0]))
    if op == "kink":
        return hull(_stacked(args[1:]), np.array([x.lo < 0, x.hi > 0]) | (x.most == 0))
    first, last = np.ceil(x.lo), np.floor(x.hi)
    if op == "pick":
        places = np.arange(len(args) - 1)[:, None]
        return only_if(last < len(places), hull(_stacked(args[1:]), (first <= places) & (places <= last)))
    spans = np.column_stack([first, last + 1]).astype(int).ravel()
    lo, hi = (np.append(ends, np.nan) for ends in part.data)
    return Interval(np.minimum.reduceat(lo, spans)[::2], np.maximum.reduceat(hi, spans)[::2])


def _stacked(intervals: list[Interval]) -> Interval:
    return Interval(np.array([x.lo for x in intervals]), np.array([x.hi for x in intervals]))
