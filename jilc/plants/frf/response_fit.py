"""Choose the order and the delay with which poles and residues explain a frequency response."""

import functools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jilc.numerics.vector_fitting import Form, Modes, Samples, fitted, spread_poles, with_poles

POOR = 9.0
"""The `miss` above which a fit is poor: it is three times the spread off."""

_ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 30, 40)
_LEAST_SPREAD, _EXACT = 0.01, 1e-11
_MOST_SAMPLES, _LONGEST_LAG = 1200, 400
_DRAWN_POLES = 12


def samples_of(angles: np.ndarray, values: np.ndarray, uncertainty: np.ndarray) -> Samples:
    """The spread is the stated uncertainty, or the scatter between neighbours if that is more."""
    sizes = np.maximum(np.abs(values), 1e-12 * np.abs(values).max())
    # In logarithms, so that the steady turning of a delay is not taken for scatter.
    turns = np.angle(np.exp(1j * np.diff(np.angle(values), 2)))
    bends = np.pad(np.hypot(np.diff(np.log(sizes), 2), turns) * sizes[1:-1], 5, mode="edge")
    scatter = np.median(sliding_window_view(bends, 9), axis=1) / 2
    spread = np.maximum(np.maximum(uncertainty / 2, _LEAST_SPREAD) * sizes, scatter)
    places = (space(1, len(angles), _MOST_SAMPLES // 2) for space in (np.linspace, np.geomspace))
    kept = np.unique(np.concatenate(list(places)).round().astype(int)) - 1
    kept = kept if len(angles) > _MOST_SAMPLES else np.arange(len(angles))
    return Samples(angles[kept], values[kept], spread[kept])


def best_fit(
    samples: Samples, continuous: bool | None, may_be_unstable: bool, order: int | None, lag: int | None
) -> Modes:
    """What is None is chosen. A stable, sampled system is preferred unless another fits clearly better."""
    best: Modes | None = None
    for stable in (True, False)[: 1 + may_be_unstable]:
        for kind in (False, True) if continuous is None else (continuous,):
            if best is not None and (
                best.miss < _EXACT or (not stable and best.form.stable and best.miss < 2)
            ):
                return best
            found = _searched(samples, kind, stable, order, lag)
            if best is None or found.miss + _EXACT < best.miss / 4:
                best = found
    assert best is not None
    return best


def drawn_near(samples: Samples, nominal: Modes, radius: np.ndarray, count: int) -> list[Modes]:
    """`nominal` itself, and stable changes of it that just reach `radius`, all on the same poles."""
    extra = spread_poles(samples.angles, nominal.form._replace(order=_DRAWN_POLES), 0.4)
    poles, centre = np.append(nominal.poles, extra), nominal.at(samples.angles)
    radius, rng = np.maximum(radius, 1e-6 * np.abs(centre)), np.random.default_rng(0)
    real, pairs = np.split(nominal.weights, [np.sum(nominal.poles.imag == 0)])
    padded = (np.pad(half, (0, len(extra))) for half in np.split(pairs, 2))
    found = [nominal._replace(poles=poles, weights=np.concatenate([real, *padded]))]
    place = np.log(np.maximum(samples.angles, samples.angles[1] / 2))
    for knots in np.resize([1, 2, 4, 8], count // 2):
        # The direction turns slowly with the frequency. With one knot, it is a change of gain.
        turns = np.cumsum(rng.normal(0, 1.5, knots)) * (knots > 1)
        direction = np.exp(1j * np.interp(place, np.linspace(place[0], place[-1], knots), turns))
        wanted = radius * direction * np.exp(1j * np.angle(centre))
        change = with_poles(Samples(samples.angles, wanted, radius), nominal.form, poles)
        step = change.weights / np.max(np.abs(change.at(samples.angles)) / radius)
        found += [found[0]._replace(weights=found[0].weights + sign * step) for sign in (1, -1)]
    return found


def _searched(samples: Samples, continuous: bool, stable: bool, order: int | None, lag: int | None) -> Modes:
    count = 2 * len(samples.angles)
    orders = [order] if order else [n for n in _ORDERS if n == 1 or 6 * n <= count]

    @functools.cache
    def fit(n: int, samples_late: int) -> Modes:
        return fitted(samples, Form(n, samples_late, continuous, stable))

    def price(found: Modes) -> float:
        """The Bayesian information criterion. Feedthrough shifts the plant, so it must halve the miss."""
        miss = found.miss * (2 if found.form.lag < 0 else 1)
        return count * np.log(miss + _EXACT) + 3 * found.form.order * np.log(count)

    def best_order(samples_late: int) -> Modes:
        best = fit(orders[0], samples_late)
        for index, n in enumerate(orders[1:], 1):
            if best.miss < _EXACT or (best.miss < POOR and index > orders.index(best.form.order) + 4):
                break
            best = min(best, fit(n, samples_late), key=price)
        return best

    if lag is not None:
        return best_order(lag)
    slope = _group_delay(samples)
    lags = {0, slope // 2, *range(max(slope - 4, 0), slope + 1)}
    tried = [fit(orders[min(i, len(orders) - 1)], late) for late in sorted(lags) for i in (3, 8)]
    best = best_order(min(tried, key=price).form.lag)
    while True:  # A sample of delay can stand in for a pole. A lag of -1 is direct feedthrough.
        n, late = best.form[:2]
        sizes = [order] if order else [size for size in (n - 2, n - 1, n, n + 1) if size > 0]
        near = [
            fit(size, late + step) for size in sizes for step in (-1, 0, 1) if late + step >= continuous - 1
        ]
        if price(better := min(near, key=price)) >= price(best) - 1:
            return best
        best = better


def _group_delay(samples: Samples) -> int:
    """The delay that best straightens the phase in the upper part of the band."""
    upper = samples.angles >= min(samples.angles[-1] / 3, samples.angles[-3])
    values, lags = samples.values[upper], np.arange(_LONGEST_LAG)
    trusted = values / (np.abs(values) + 3 * samples.spread[upper])
    straight = np.abs(np.exp(1j * lags[:, None] * samples.angles[upper][None]) @ trusted)
    return int(np.argmax(straight * (1 - 0.1 * lags / _LONGEST_LAG)))
