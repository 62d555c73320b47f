"""Linear estimates, quick enough to try every order and delay. They start the fit of the general model.

The model is den(q)·y = num(q)·u + offset, simulated from an initial state. Once den is fixed, everything
else is linear regression on filtered signals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jilc.fitting.data.records import Record, aligned, rms
from jilc.fitting.validation.residuals import Misfit, misfit

_LARGEST_POLE = 1 + 1e-5


class Estimate(NamedTuple):
    """A linear model in observer form.

    Attributes:
        starts: the initial state of each record, [records, order].
        lags_only: whether it is a sampled chain of lags without zeros, whose poles fix the shape of num.
        runs: its own input and output on each aligned record, if a controller changes them.
    """

    den: np.ndarray
    num: np.ndarray
    offset: float
    starts: np.ndarray
    delay: int
    lags_only: bool
    misfit: Misfit
    runs: Sequence[Record] | None = None

    @property
    def contrary(self) -> bool:
        return _is_contrary(self.den, self.num)

    def also_waits(self, delay: int) -> bool:
        """Whether it has spent spare zeros on a dead time that is longer than its own."""
        if delay <= self.delay:
            return False
        with np.errstate(all="ignore"):
            response = np.abs(scipy.signal.lfilter(self.num, self.den, np.eye(1, delay - self.delay + 1)[0]))
        return bool(response[:-1].max() < 0.15 * response[-1])

    @property
    def order(self) -> int:
        return len(self.num)

    @property
    def shared(self) -> bool:
        return bool(np.all(self.starts == self.starts[:1]))

    @property
    def slowest(self) -> float:
        """The size of the largest pole."""
        return float(np.abs(np.roots(self.den)).max(initial=0))

    @property
    def lag(self) -> float:
        """The longest time constant, in samples."""
        return float(-1 / np.log(np.clip(self.slowest, 0.4, 0.995)))


def against_the_trend(gain: float, response: np.ndarray) -> bool:
    """Whether a step response that keeps mostly to one side starts towards the other."""
    return bool(-np.sign(gain) * response.mean() > 0.3 * rms(response))


def _is_contrary(den: np.ndarray, num: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return against_the_trend(num[0], scipy.signal.lfilter(num, den, np.ones(300)))


def rated(
    den: np.ndarray, num: np.ndarray, delay: int, error: np.ndarray, first: np.ndarray, unknowns: int
) -> Misfit:
    # A dead time counts for more than a pole: one that is not there hides the true input gain.
    freedom = unknowns + 2.5 * (delay > 0)
    # Few machines start the wrong way, but noise easily makes a model do so.
    return misfit(error, first, freedom, freedom / 2 * np.log(len(first)) + 6 * _is_contrary(den, num))


def lagged(signal: np.ndarray, first: int, count: int) -> np.ndarray:
    columns = np.zeros((len(signal), count))
    for column, lag in enumerate(range(first, min(first + count, len(signal)))):
        columns[lag:, column] = signal[: len(signal) - lag]
    return columns


def least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    size = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    solution = scipy.linalg.lstsq(
        matrix / size, target, cond=1e-14, lapack_driver="gelsy", check_finite=False
    )
    return solution[0] / size.reshape(-1, *[1] * (target.ndim - 1))


class _Regression:
    """Least squares over the records, with an initial state for each, or one that they share."""

    def __init__(self, records: Sequence[Record], delay: int, shared: bool) -> None:
        self.records, self.delay, self.shared = aligned(records, delay), delay, shared or len(records) == 1
        self.y = [record.y for record in self.records]
        self.first = np.concatenate([np.arange(len(y)) == 0 for y in self.y])

    def solve(
        self, den: np.ndarray, shape: np.ndarray | None = None, past: Sequence[np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The coefficients, the starts and the fitted outputs.

        With `past`, the first coefficients are a correction to den: a Steiglitz-McBride step if it is the
        measured output, and a Gauss-Newton step if it is the simulated one.
        """
        n, pulse = len(den) - 1, np.eye(1, max(map(len, self.y)))[0]
        free = scipy.signal.lfilter([1.0], den, pulse)
        constant, free = lagged(np.cumsum(free), 1, 1), lagged(free, 0, n)
        blocks = []
        for index, (u, y) in enumerate(self.records):
            driven = lagged(scipy.signal.lfilter([1.0], den, np.append(u, 0.0)), 1, n)
            parts = [driven if shape is None else driven @ shape[:, None], constant[: len(y)]]
            if past is not None:
                parts.insert(0, -lagged(scipy.signal.lfilter([1.0], den, past[index]), 1, n))
            blocks.append(np.column_stack([*parts, y]))
        if self.shared:
            whole = np.vstack([np.hstack([free[: len(block)], block]) for block in blocks])
            both = least_squares(whole[:, :-1], whole[:, -1])
            found, starts = both[n:], np.tile(both[:n], (len(blocks), 1))
        else:
            inverse = {size: np.linalg.pinv(free[:size]) for size in set(map(len, blocks))}
            explained = [inverse[len(block)] @ block for block in blocks]
            whole = np.vstack([b - free[: len(b)] @ e for b, e in zip(blocks, explained, strict=True)])
            found = least_squares(whole[:, :-1], whole[:, -1])
            starts = np.array([part[:, -1] - part[:, :-1] @ found for part in explained])
        fitted = [b[:, :-1] @ found + free[: len(b)] @ s for b, s in zip(blocks, starts, strict=True)]
        return found, starts, fitted

    def error(self, fitted: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(self.y) - np.concatenate(fitted)

    def corrected(self, den: np.ndarray, past: Sequence[np.ndarray]) -> np.ndarray:
        return np.append(0.0, self.solve(den, past=past)[0][: len(den) - 1])

    def estimate(self, den: np.ndarray, shape: np.ndarray | None = None) -> Estimate:
        found, starts, fitted = self.solve(den, shape)
        n, num = len(den) - 1, found[:-1] if shape is None else found[0] * shape
        unknowns = n + len(found) + n * (1 if self.shared else len(starts))
        quality = rated(den, num, self.delay, self.error(fitted), self.first, unknowns)
        return Estimate(den, num, float(found[-1]), starts, self.delay, shape is not None, quality)


def stable(den: np.ndarray) -> np.ndarray:
    poles = np.roots(np.nan_to_num(den, nan=0, posinf=0, neginf=0))
    size = np.abs(poles)
    if size.max(initial=0) <= _LARGEST_POLE:
        return den
    return np.poly(poles / np.maximum(size, 1) ** 2).real


def estimate(
    records: Sequence[Record],
    order: int,
    delay: int,
    shared: bool,
    lower: Estimate | None = None,
    steps: int = 12,
) -> Estimate:
    """The model of least simulation error. `lower`, of the order below, gives a second starting point."""
    regression = _Regression(records, delay, shared)

    def tried(den: np.ndarray) -> tuple[float, np.ndarray, list[np.ndarray]]:
        fitted = regression.solve(den)[2]
        return rms(regression.error(fitted)), den, fitted

    seen = []
    for den in [np.eye(1, order + 1)[0]] + ([] if lower is None else [np.convolve(lower.den, [1, -0.5])]):
        for _ in range(2 + steps // 3):
            den = stable(den + regression.corrected(den, regression.y))
            seen.append(tried(den))
    best = min(seen, key=lambda entry: entry[0])
    for _ in range(steps):
        error, den, fitted = best
        step = regression.corrected(den, fitted)
        attempts = (tried(stable(den + step / 3**shrink)) for shrink in range(4))
        best = next((attempt for attempt in attempts if attempt[0] < error), best)
        if best[0] > 0.9999 * error:
            break
    return regression.estimate(best[1])


def lags_estimate(records: Sequence[Record], order: int, delay: int, shared: bool, lag: float) -> Estimate:
    """The best chain of lags behind a zero-order hold, from a guess at its total lag in samples.

    A smooth input hardly shows the input gain, but it does show the poles, and here they fix that gain.
    """
    regression = _Regression(records, delay, shared)

    def error(logs: np.ndarray) -> np.ndarray:
        return regression.error(regression.solve(*_sampled_lags(logs))[2])

    guesses = [np.poly([-1 / lag] + [-ratio / lag] * (order - 1)) for ratio in (1.5, 6)]
    guesses += [np.poly([(-0.2 + 1j) * w, (-0.2 - 1j) * w, -3 * w][:order]).real for w in (0.03, 0.1, 0.3)]
    start = min((np.clip(np.log(guess[1:]), -24, 4) for guess in guesses), key=lambda logs: rms(error(logs)))
    found = scipy.optimize.least_squares(error, start, bounds=(-25, 5), max_nfev=25, ftol=1e-5, gtol=1e-14)
    return regression.estimate(*_sampled_lags(found.x))


def _sampled_lags(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """den and num of 1/(sⁿ + Σ exp(logs)·s^k), sampled at unit intervals."""
    n = len(logs)
    system = np.zeros((n + 1, n + 1))
    system[0], system[1:n, : n - 1] = np.append(-np.exp(logs), 1.0), np.eye(n - 1)
    held = scipy.linalg.expm(system)
    A, B = held[:n, :n], held[:n, n]
    den = np.poly(A)
    response = [(np.linalg.matrix_power(A, k) @ B)[-1] for k in range(n)]
    return stable(den), np.convolve(den, response)[:n]


def observer_form(model: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, B and c of x(t+1) = A·x + B·u + c, whose first state is the output."""
    A = np.eye(model.order, k=1)
    A[:, 0] = -model.den[1:]
    return A, model.num, model.offset * np.eye(model.order)[0]


def states(model: Estimate, u: np.ndarray, start: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
    """The states [T+1, order] of the observer form. `y` is its output, if that is known."""
    drive = np.outer(np.append(0.0, u), model.num)
    drive[0], drive[1:, 0] = start, drive[1:, 0] + model.offset
    if y is None:
        parts = [scipy.signal.lfilter(np.eye(i + 1)[i], model.den, drive[:, i]) for i in range(model.order)]
        y = np.sum(parts, axis=0)
    x = drive - np.outer(np.append(0.0, y[:-1]), model.den[1:])
    for i in reversed(range(model.order - 1)):
        x[1:, i] += x[:-1, i + 1]
    return x


def refitted(model: Estimate, records: Sequence[Record], shared: bool) -> Estimate:
    """The same structure, fitted to other records with no memory of the first ones."""
    found = None
    for order in range(1, model.order + 1):
        found = estimate(records, order, model.delay, shared and model.shared, found)
    assert found is not None
    if model.lags_only:
        return lags_estimate(records, model.order, model.delay, shared, found.lag)
    return found
