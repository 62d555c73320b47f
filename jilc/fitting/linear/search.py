"""Rank linear estimates of every plausible order and delay."""

from collections.abc import Sequence

import numpy as np

from jilc.fitting.data.records import Record, liveliest, outputs
from jilc.fitting.linear.arx import in_closed_loop
from jilc.fitting.linear.estimate import Estimate, estimate, lags_estimate
from jilc.fitting.validation.residuals import ROUND_OFF, ranked
from jilc.plants.linear.systems import Matrices

HIGHEST_ORDER, LONGEST_DELAY = 6, 64
"""How far the search goes."""
_SCREENED, _LONGEST_IN_A_LOOP = 4000, 24


def linear_estimates(
    records: Sequence[Record], trials: bool, order: int | None, delay: int | None
) -> list[Estimate]:
    """The estimates, best first. `order` and `delay` are searched where they are None."""
    delays = _likely_delays(liveliest(records, _SCREENED), order) if delay is None else [delay]
    samples = len(outputs(records))
    shortest = min(len(y) for _, y in records)
    highest = order or int(np.clip(min(samples // 12, shortest // 3), 1, HIGHEST_ORDER))
    found: list[Estimate] = []
    for lag in delays:
        lower = None
        for n in range(1, highest + 1):
            options = [estimate(records, n, lag, shared, lower) for shared in {trials, False}]
            lower = best_first(options)[0]
            found += [lower] if order in (None, n) else []
            if lower.misfit.rms < ROUND_OFF and order is None:
                break
    found = best_first(found)
    if found[0].misfit.rms > ROUND_OFF:
        found += _chains_of_lags(records, trials, found[0], order, delay)
    return best_first(found)


def loop_estimates(
    records: Sequence[Record], controller: Matrices, order: int | None, delay: int | None
) -> list[Estimate]:
    """The same for a log in closed loop, which cannot have had a long delay."""
    highest = int(np.clip(min(len(y) for _, y in records) // 6, 1, HIGHEST_ORDER))
    delays = [delay] if delay is not None else range(min(longest_delay(records), _LONGEST_IN_A_LOOP) + 1)
    screened = (
        best_first([in_closed_loop(records, n, lag, controller, 3) for lag in delays])
        for n in {order or 1, order or 2}
    )
    likely = {min(delays)} | {model.delay for models in screened for model in models[:2]}
    orders = [order] if order else range(1, highest + 1)
    return best_first([in_closed_loop(records, n, lag, controller) for lag in sorted(likely) for n in orders])


def best_first(estimates: Sequence[Estimate]) -> list[Estimate]:
    return ranked(estimates, lambda model: model.misfit, lambda model: model.order + 2 * model.contrary)


def longest_delay(records: Sequence[Record]) -> int:
    return min(LONGEST_DELAY, min(len(record.u) for record in records) // 3)


def _likely_delays(records: Sequence[Record], order: int | None) -> list[int]:
    orders = [order] if order else [1, 2, 4] if min(len(y) for _, y in records) >= 24 else [1, 2]
    lags = range(longest_delay(records) + 1)
    likely = {0}
    for n in orders:
        screened = best_first([estimate(records, n, lag, False, steps=2) for lag in lags])
        likely |= {model.delay for model in screened[:2]}
    # A model can spend its spare zeros on a delay that it lacks, or on lag in place of a delay.
    best = screened[0].delay
    return sorted(likely | {lag for lag in range(best - 1, best + orders[-1]) if lag in lags})


def _chains_of_lags(
    records: Sequence[Record], trials: bool, best: Estimate, order: int | None, delay: int | None
) -> list[Estimate]:
    nearby = sorted({0, *range(max(best.delay - 3, 0), best.delay + 1)})
    return [
        lags_estimate(records, n, lag, trials, best.lag)
        for n in (2, 3)
        for lag in (nearby if delay is None else [delay])
        if order in (None, n)
    ]
