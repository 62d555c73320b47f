"""Which products of past signals a polynomial model may have, and which of them the data call for.

With n lags, signal c·n + k is channel c at k samples before the last. Channel 0 is the output, and the paths
follow. A term names three signals, and -1 stands for the constant.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jilc.fitting.models.general import DEGREE
from jilc.fitting.shapes import Matrix, Series

Term = tuple[int, ...]

ONE, MOST_PRODUCTS = -1, 24
_MIXED, _MIXED_LAGS = 8, 3
"""So many signals, of so many lags, are multiplied in every way."""
_LEAST_GAIN = 0.01
"""The share of the squared error that a product must remove, however many samples there are."""


def _term(*signals: int) -> Term:
    return (*sorted(signals), *[ONE] * (DEGREE - len(signals)))


def linear_terms(order: int, paths: int) -> tuple[Term, ...]:
    """Each signal, and then the constant."""
    return (*map(_term, range(order * (1 + paths))), _term())


def possible_products(order: int, paths: int) -> list[Term]:
    """All of the latest and strongest signals. The others come as powers, and times the output."""
    lags, every = range(min(order, _MIXED_LAGS)), range(order * (1 + paths))
    mixed = [*lags, *((1 + path) * order + lag for lag in lags for path in range(paths))][:_MIXED]
    found = [_term(*[signal] * power) for power in range(2, DEGREE + 1) for signal in every]
    found += [_term(signal % order, signal) for signal in every]
    for power in range(2, DEGREE + 1):
        found += itertools.starmap(_term, itertools.combinations_with_replacement(mixed, power))
    return list(dict.fromkeys(found))


def selected(
    terms: Sequence[Term], columns: Matrix, target: Series, present: int, independent: float
) -> list[int]:
    """The columns that explain `target` best for their number, by stepwise regression.

    Args:
        columns: a row for each term, of unit size at most. A tiny one adds nothing to the linear terms.
        present: how many, from the first on, the model has now. It starts from those, and also from none.
        independent: how many independent samples there are.
    """
    rows = np.vstack([columns, target / (np.linalg.norm(target) + 1e-300)])
    normal, most = rows @ rows.T, min(MOST_PRODUCTS, len(target) // 15)
    price = max(_LEAST_GAIN, (2 * np.log(len(terms)) + 2) / independent)
    # Neighbouring lags are alike. Between equals, the power of one signal is the likelier law.
    prices = price * np.array([1 + 0.25 * (len(set(term) - {ONE}) - 1) for term in terms])
    tries = [_stepwise(normal.copy(), prices, start, most) for start in {0, present}]
    return min(tries)[1]


def _stepwise(table: Matrix, prices: Series, start: int, most: int) -> tuple[float, list[int]]:
    """Sweeping the normal equations on a term takes it into the model, or out again."""
    inside, floor = np.zeros(len(prices), bool), 1e-13

    def sweep(k: int) -> None:
        pivot, row = table[k, k], table[k].copy()
        table[:] -= np.outer(row, row / pivot)
        table[k] = table[:, k] = row / abs(pivot)
        table[k, k], inside[k] = -1 / pivot, not inside[k]

    for k in range(start):
        if table[k, k] > 1e-11:
            sweep(k)
    for _ in range(4 * most):
        pivots, left = np.diag(table)[:-1], max(table[-1, -1], 0) + floor
        able = inside | ((pivots > 1e-11) & (inside.sum() < most))
        after = np.maximum(left - table[-1, :-1] ** 2 / np.where(able, pivots, 1), floor)
        gains = np.where(able, np.log(left / after) + np.where(inside, prices, -prices), -np.inf)
        leaving = np.where(inside, gains, -np.inf)
        if gains[k := int((leaving if leaving.max() > 0 else gains).argmax())] <= 0:
            break
        sweep(k)
    return np.log(max(table[-1, -1], 0) + floor) + prices[inside].sum(), np.flatnonzero(inside).tolist()
