"""Bound a product in which one factor grows without bound and another dies away, as in x/(1 + x²).

Plain intervals make that infinite. Here the argument g of the dying factor is the yardstick: with
s = max(1, |g|), the parts of g, and then the growing factors, get bounds of the form C·sᵏ.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from jilc.numerics.intervals.arithmetic import ELEMENTARY, SMALL, Interval, around, outwards, times
from jilc.numerics.intervals.formulas import Formula

Growth = dict[Fraction, Any]
"""For each k, a C in each box. All of these bounds hold. One that is infinite or NaN says nothing."""

Spend = Callable[[float], None]

_DEPTH, _MOST_PARTS, _MOST_TERMS, _MOST_ORDERS = 6, 24, 6, 6
_FLAT = Fraction(0)


def tamed(product: Formula, found: Mapping[Formula, Interval], spend: Spend) -> Interval:
    """A tighter interval than the one in `found`."""
    dying = sorted(filter(_dies, product.args), key=lambda factor: factor.op == "power")
    if not dying:
        return found[product]
    # An exponential may be the factor that dies, or the one that grows.
    orders = [dying, dying[::-1]][: 1 + (len(dying) > 1)]
    bound = np.fmin.reduce([_bound(product, order, found, spend) for order in orders])
    (lo, hi), bound = found[product], np.fmin(bound, np.inf)
    return outwards(np.maximum(lo, -bound), np.minimum(hi, bound), 0)


def _bound(
    product: Formula, order_of_use: list[Formula], found: Mapping[Formula, Interval], spend: Spend
) -> Any:
    """Each dying factor in turn takes in those that it can measure."""
    left, bound = dict(zip(product.args, product.data, strict=True)), 1.0
    for dying in order_of_use:
        if dying not in left:
            continue
        yardstick = _Yardstick(dying.args[0], found)
        if dying.op == "power":
            alike = [x for x in left if x.op == "power" and x.args == dying.args and x.data < 0]
            order = -sum(x.data * left.pop(x) for x in alike)
        else:
            order, left[dying] = None, left[dying] - 1
        growing = [x for x in left if left[x] and any(yardstick.growth(x))]
        growth = _product(_raised(yardstick.growth(x), left.pop(x)) for x in growing)
        each = (_up(C * yardstick.peak(dying, k, order)) for k, C in growth.items())
        spend(2 * len(yardstick.within) + len(yardstick.known))
        bound = _up(bound * np.fmin.reduce(list(each)))
    for factor, n in left.items():
        bound = _up(bound * _up(found[factor].most ** n))
    return bound


def _dies(factor: Formula) -> bool:
    return factor.op in ("exp", "sech2") or (factor.op == "power" and factor.data < 0)


class _Yardstick:
    def __init__(self, g: Formula, found: Mapping[Formula, Interval]) -> None:
        self.found, self.g = found, found[g]
        self.within: dict[Formula, Growth] = {}
        self.known: dict[Formula, Growth] = {}
        self._look_into(g, Fraction(1), np.ones_like(self.g.lo), _DEPTH)

    def peak(self, dying: Formula, k: Fraction, order: Any) -> Any:
        """The most that sᵏ times the dying factor can be. `order` is how fast a power dies."""
        least = np.maximum(self.g.least, 1)
        if order is not None:
            near = _up(np.minimum(self.g.least, 1) ** -float(order))
            return _up(near * _up(least ** float(k - order))) if k <= order else np.inf * least
        # Both are below a multiple of exp(-|g|), and so of exp(1 - s).
        scale = 4 if dying.op == "sech2" else np.exp(2 * np.maximum(self.g.hi, 0))
        s = np.maximum(least, float(k))
        return _up(2 * scale * _up(np.exp(float(k) * np.log(s) + 1 - s)))

    def _look_into(self, part: Formula, k: Fraction, C: Any, depth: int) -> None:
        """|part| ≤ C·sᵏ. Note what follows for its own parts."""
        if not (depth and part.variables and len(self.within) < _MOST_PARTS and np.isfinite(C).any()):
            return
        self.within.setdefault(part, {})[k] = C
        args = [self.found[arg] for arg in part.args]
        if part.op == "abs" or (part.op == "power" and part.data > 0):
            root = 1 / (part.data or Fraction(1))
            self._look_into(part.args[0], k * root, _up(C ** float(root)), depth - 1)
        if part.op == "product" and len(args) <= _MOST_TERMS:
            for i, n in enumerate(part.data):
                rest = C
                for j, x in enumerate(args):
                    rest = rest if i == j else _up(rest * _up(x.least ** -float(part.data[j])))
                self._look_into(part.args[i], k / n, _up(rest ** (1 / n)), depth - 1)
        if part.op == "sum" and len(args) <= _MOST_TERMS:
            scales = [Interval(*around(c)) for c in part.data]
            terms = list(map(times, scales, args))
            under, over = np.maximum(0, [-x.lo for x in terms]), np.maximum(0, [x.hi for x in terms])
            for i, scale in enumerate(scales):
                # A term can pass the sum only by as much as the others take away.
                rise, fall = (C + np.delete(side, i, axis=0).sum(axis=0) for side in (under, over))
                size = np.maximum(np.minimum(over[i], rise), np.minimum(under[i], fall))
                self._look_into(part.args[i], k, _up(_up(size) / scale.least), depth - 1)

    def growth(self, part: Formula, depth: int = _DEPTH) -> Growth:
        if part not in self.known:
            most = self.found[part].most
            worth = depth and len(self.known) < _MOST_PARTS and np.isinf(most).any()
            more = self.within.get(part) or (self._from_parts(part, depth - 1) if worth else {})
            self.known[part] = _fewest([*more.items(), (_FLAT, _up(most))])
        return self.known[part]

    def _from_parts(self, part: Formula, depth: int) -> Growth:
        def total(terms: Iterable[tuple[Formula, Any]]) -> Growth:
            return _sum([(self.growth(x, depth), around(Fraction(abs(c)))[1]) for x, c in terms if c])

        if part.op == "sum":
            terms = dict(zip(part.args, part.data, strict=True))
            # A multiple of a sum within g has been multiplied out.
            for whole in (x for x in self.within if x.op == "sum" and x.data[-1]):
                if whole.args[-1] in terms and whole.args[-1] not in self.within:
                    scale = terms[whole.args[-1]] / whole.data[-1]
                    for x, c in zip(whole.args, whole.data, strict=True):
                        terms[x] = terms.get(x, 0) - scale * c
                    terms[whole] = terms.get(whole, 0) + scale
            return total(terms.items())
        if part.op == "product":
            return _product(
                _raised(self.growth(x, depth), n) for x, n in zip(part.args, part.data, strict=True)
            )
        if part.op == "power" and part.data > 0:
            return _raised(self.growth(part.args[0], depth), part.data)
        if part.op in ("abs", "max", "asinh", "cases", "kink", "pick"):
            return total((x, 1) for x in part.args[part.op in ("cases", "kink", "pick") :])
        if part.op in ("log", "log1p"):
            return _sum(
                [(self.growth(part.args[0], depth), 1), ({_FLAT: np.maximum(0, -self.found[part].lo)}, 1)]
            )
        return {}


def _up(x: Any) -> Any:
    return x * (1 + ELEMENTARY) + SMALL


def _fewest(bounds: Iterable[tuple[Fraction, Any]]) -> Growth:
    """The best bound of each order, for the lowest orders that say something."""
    best: Growth = {}
    for k, C in bounds:
        if k == 0 or np.isfinite(C).any():
            best[k] = np.fmin(best.get(k, np.inf), C)
    return {k: best[k] for k in sorted(best)[:_MOST_ORDERS]}


def _raised(growth: Growth, n: Fraction | int) -> Growth:
    return {k * n: _up(C ** float(n)) for k, C in growth.items()}


def _product(factors: Iterable[Growth]) -> Growth:
    whole: Growth = {_FLAT: 1.0}
    for factor in factors:
        whole = _fewest(
            (k + m, _up(C * D)) for (k, C), (m, D) in itertools.product(whole.items(), factor.items())
        )
    return whole


def _sum(terms: list[tuple[Growth, float]]) -> Growth:
    whole: Growth = {}
    for k in {k for growth, _ in terms for k in growth}:
        whole[k] = 0.0
        for growth, scale in terms:
            best = np.fmin.reduce([C for m, C in growth.items() if m <= k])
            whole[k] = _up(whole[k] + scale * best)
    return whole
