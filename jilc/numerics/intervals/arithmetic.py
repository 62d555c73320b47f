"""Intervals of real numbers, in arrays, rounded outwards.

An infinite end means that there is no bound. NaN means that the value may not exist, as at a pole.

Every finite end is zero, or has a size from 1e-150 to 1e150. So no product of two ends underflows or
overflows, and a zero is always exact. Callers silence NumPy's warnings.
"""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.special

SMALL, LARGE = 1e-150, 1e150
ROUNDING = 2.0**-51
ELEMENTARY = 2.0**-40
"""The relative error that is allowed for NumPy's and SciPy's functions: 4,096 units in the last place."""


class Interval(NamedTuple):
    lo: Any
    hi: Any

    @property
    def most(self) -> Any:
        """The largest size."""
        return np.maximum(-self.lo, self.hi)

    @property
    def least(self) -> Any:
        return np.maximum(np.maximum(self.lo, -self.hi), 0)

    def negated(self) -> "Interval":
        return Interval(-self.hi, -self.lo)


def outwards(lo: Any, hi: Any, error: float = ROUNDING) -> Interval:
    """From ends that were computed with at most this relative error."""
    ends = np.minimum(np.array([lo, -hi], float), LARGE)
    sizes = np.abs(ends)
    if error:
        ends -= error * sizes
    ends = np.where(sizes < SMALL, -SMALL * (ends < 0), np.where(ends < -LARGE, -np.inf, ends))
    return Interval(ends[0], -ends[1])


def around(number: Fraction) -> tuple[float, float]:
    above, below = number.as_integer_ratio()
    if abs(above.bit_length() - below.bit_length()) > 490:
        lo, hi = (0.0, 2.0**-489) if abs(above) < below else (2.0**489, np.inf)
        return (lo, hi) if above > 0 else (-hi, -lo)
    near = above / below
    slack = 0.0 if near.as_integer_ratio() == (above, below) else ROUNDING * abs(near)
    return near - slack, near + slack


def only_if(defined: Any, x: Interval) -> Interval:
    return Interval(np.where(defined, x.lo, np.nan), np.where(defined, x.hi, np.nan))


def hull(options: Interval, possible: Any) -> Interval:
    """Of those along the first axis that are possible."""
    lo, hi = np.where(possible, options.lo, np.inf), np.where(possible, options.hi, -np.inf)
    return only_if(possible.any(axis=0), Interval(lo.min(axis=0), hi.max(axis=0)))


def times(a: Interval, b: Interval) -> Interval:
    corners = np.array([a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi])
    corners[np.isnan(corners)] = 0  # Zero times a real number, however large.
    undefined = np.where(np.isnan(a.lo) | np.isnan(b.lo), np.nan, 0)
    return outwards(corners.min(axis=0) + undefined, corners.max(axis=0) + undefined)


def total(terms: Interval) -> Interval:
    """The sum along the first axis."""
    error = len(terms.lo) * ROUNDING
    lo, hi = terms.lo - error * np.abs(terms.lo), terms.hi + error * np.abs(terms.hi)
    return outwards(lo.sum(axis=0), hi.sum(axis=0), 0)


def size(x: Interval) -> Interval:
    return Interval(x.least, x.most)


def power(x: Interval, exponent: Fraction | int) -> Interval:
    if exponent == 1:
        return x
    whole, p = exponent.denominator == 1, float(exponent)
    ends = (x.least**p, x.most**p)[:: 1 if p > 0 else -1]
    error = ELEMENTARY if p not in (2, -1) else ROUNDING
    if whole and exponent.numerator % 2:
        ends = tuple(np.copysign(np.abs(end) ** p, end) for end in x[:: 1 if p > 0 else -1])
        floor, ceiling = np.where(x.lo >= 0, 0, -np.inf), np.where(x.hi <= 0, 0, np.inf)
    else:
        floor, ceiling = np.zeros_like(x.lo), np.where(x.most == 0, 0, np.inf)
    defined = (whole | (x.lo >= 0)) & ((p > 0) | (x.least > 0))
    return only_if(defined, _computed(ends[0], ends[1], floor, ceiling, error))


def _computed(lo: Any, hi: Any, floor: Any, ceiling: Any, error: float = ELEMENTARY) -> Interval:
    """From a function's results, which may have underflowed, and from the limits of its values."""
    found = outwards(lo - SMALL, hi + SMALL, error)
    return Interval(np.maximum(found.lo, floor), np.minimum(found.hi, ceiling))


def _rising(function: Callable[..., Any], x: Interval, floor: float, ceiling: float) -> Interval:
    return _computed(function(x.lo), function(x.hi), floor, ceiling)


def _signed(function: Callable[..., Any], x: Interval, limit: float = np.inf) -> Interval:
    """For a rising function that has the sign of its argument."""
    floor, ceiling = np.where(x.lo >= 0, 0, -limit), np.where(x.hi <= 0, 0, limit)
    return _computed(function(x.lo), function(x.hi), floor, ceiling)


def _wave(function: Callable[..., Any], peak: float, x: Interval) -> Interval:
    """`peak` is where the function is 1, in turns."""
    slack = ELEMENTARY * (1 + x.most)
    first, last = x.lo / (2 * np.pi) - peak - slack, x.hi / (2 * np.pi) - peak + slack
    one, other = function(x.lo), function(x.hi)
    lo = np.where(np.floor(last - 0.5) >= first - 0.5, -1, np.minimum(one, other))
    return _computed(lo, np.where(np.floor(last) >= first, 1, np.maximum(one, other)), -1, 1)


def _sech2(x: Interval) -> Interval:
    return _computed(np.cosh(x.most) ** -2, np.cosh(x.least) ** -2, 0, 1)


FUNCTIONS: dict[str, Callable[[Interval], Interval]] = {
    "abs": size,
    "sin": functools.partial(_wave, np.sin, 0.25),
    "cos": functools.partial(_wave, np.cos, 0.0),
    "exp": lambda x: _rising(np.exp, x, 0, np.inf),
    "expm1": lambda x: _signed(np.expm1, x),
    "log": lambda x: only_if(x.lo > 0, _rising(np.log, x, -np.inf, np.inf)),
    "log1p": lambda x: only_if(x.lo > -1, _signed(np.log1p, x)),
    "logistic": lambda x: _rising(scipy.special.expit, x, 0, 1),
    "sinh": lambda x: _signed(np.sinh, x),
    "tanh": lambda x: _signed(np.tanh, x, 1),
    "sech2": _sech2,
    "asin": lambda x: only_if(x.most <= 1, _signed(np.arcsin, x)),
    "atan": lambda x: _signed(np.arctan, x),
    "asinh": lambda x: _signed(np.arcsinh, x),
    "atanh": lambda x: only_if(x.most < 1, _signed(np.arctanh, x)),
    "cbrt": lambda x: _signed(np.cbrt, x),
    "erf": lambda x: _signed(scipy.special.erf, x, 1),
    "erfc": lambda x: _rising(lambda x: scipy.special.erfc(-x), x.negated(), 0, 2),
    "floor": lambda x: Interval(np.floor(x.lo), np.floor(x.hi)),
    # A half may go either way.
    "round": lambda x: Interval(
        np.floor(x.lo) + (x.lo > np.floor(x.lo) + 0.5), np.ceil(x.hi) - (x.hi < np.ceil(x.hi) - 0.5)
    ),
    # The slope of a staircase.
    "steady": lambda x: only_if(x.lo == x.hi, Interval(0.0, 0.0)),
}
