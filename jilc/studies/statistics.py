"""Statistics over realizations. A diverged one counts as infinite; it is never dropped."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jilc.checks import choice

STATISTICS = ("geometric", "mean", "median", "tail")
TAIL = 0.1
"""The tail is the mean of this share of the realizations: the worst."""


class Estimate(NamedTuple):
    """A statistic, with its 95% confidence interval."""

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        interval = "" if self.low == self.high else f" ({self.low:.3g} to {self.high:.3g})"
        return f"{self.value:.3g}{interval}"


def estimate(values: np.ndarray, statistic: str = "geometric", *, random: bool = True) -> Estimate:
    """A statistic of `values`. Without `random` they are all the same run, and it is exact."""
    values = np.asarray(values, float)
    if choice("statistic", statistic, STATISTICS) == "median":
        found = _median(values)
    elif not np.isfinite(values).all():
        found = Estimate(math.inf, math.inf, math.inf)
    elif statistic == "geometric":
        with np.errstate(over="ignore"):
            found = Estimate(*np.exp(_mean(np.log(np.maximum(values, np.finfo(float).tiny)))).tolist())
    elif statistic == "tail":
        # The tail's mean is the mean of these terms (Rockafellar and Uryasev), which gives its interval.
        edge = quantiles(values, 1 - TAIL)
        found = _mean(edge + np.maximum(values - edge, 0) / TAIL)
    else:
        found = _mean(values)
    return found if random else Estimate(*[float(values[0])] * 3)


def quantiles(values: np.ndarray, levels: float | tuple[float, ...]) -> np.ndarray:
    """Along the first axis. They are order statistics, since interpolating with infinity gives NaN."""
    return np.quantile(values, levels, axis=0, method="inverted_cdf")


def share(events: np.ndarray, *, random: bool = True) -> Estimate:
    """How often something happened, with the exact interval of Clopper and Pearson."""
    k, n = int(np.sum(events)), len(events)
    if not random:
        return Estimate(k / n, k / n, k / n)
    low = float(scipy.special.betaincinv(k, n - k + 1, 0.025)) if k else 0.0
    return Estimate(k / n, low, float(scipy.special.betaincinv(k + 1, n - k, 0.975)) if k < n else 1.0)


def _mean(values: np.ndarray) -> Estimate:
    n, mean = len(values), float(np.mean(values))
    half = float(scipy.special.stdtrit(n - 1, 0.975) * np.std(values, ddof=1) / n**0.5) if n > 1 else math.inf
    return Estimate(mean, mean - half, mean + half)


def _median(values: np.ndarray) -> Estimate:
    n, ordered = len(values), np.sort(values)
    outside = int(np.sum(scipy.special.bdtr(np.arange(n // 2), n, 0.5) <= 0.025))
    low, high = (ordered[outside - 1], ordered[n - outside]) if outside else (0.0, math.inf)
    return Estimate(float(np.median(ordered)), float(low), float(high))
