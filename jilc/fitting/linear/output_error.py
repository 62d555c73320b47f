"""Linear estimates of least simulation error, in open loop.

Once den is fixed, everything else is linear regression on filtered signals.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from jilc.fitting.data.paths import Paths, aligned, latest, soonest
from jilc.fitting.data.records import Record, firsts, rms
from jilc.fitting.least_squares import least_squares, levenberg_marquardt
from jilc.fitting.linear.estimate import Estimate, lagged, refined, stable, starts_of
from jilc.fitting.shapes import Matrix, Polynomial, Series, Vector


class _Regression:
    """Least squares over the records, with an initial state for each, or one that they share."""

    def __init__(self, records: Sequence[Record], paths: Paths, shared: bool) -> None:
        self.records, self.paths = aligned(records, paths), paths
        # By the time that a late input arrives, the others have moved the trials apart.
        self.shared = len(records) == 1 or (shared and soonest(paths) == latest(paths))
        self.pulse = np.eye(1, max(len(y) for _, y in self.records))[0]

    def solve(
        self, den: Polynomial, shape: Polynomial | None = None, past: Sequence[Series] | None = None
    ) -> tuple[Vector, Matrix, list[Series]]:
        """The coefficients, the starts and the errors. With `past` outputs, a change of den comes first."""
        n, free = len(den) - 1, scipy.signal.lfilter([1.0], den, self.pulse)
        constant, free, blocks = np.append(0.0, np.cumsum(free)), lagged(free, 0, n), []
        for index, (u, y) in enumerate(self.records):
            signals = np.zeros((len(y), u.shape[1] + (past is not None)))
            signals[1:, -u.shape[1] :] = u
            if past is not None:
                signals[1:, 0] = -past[index][:-1]
            driven = lagged(scipy.signal.lfilter([1.0] if shape is None else shape, den, signals, 0), 0, n)
            blocks.append(
                np.column_stack([driven if shape is None else driven[:, ::n], constant[: len(y)], y])
            )
        if self.shared:
            whole = np.vstack([np.hstack([free[: len(block)], block]) for block in blocks])
            both = least_squares(whole[:, :-1], whole[:, -1])
            found, starts = both[n:], np.array([both[:n]] * len(blocks))
        else:
            explained = starts_of(free, blocks)
            whole = np.vstack([b - free[: len(b)] @ e for b, e in zip(blocks, explained, strict=True)])
            found = least_squares(whole[:, :-1], whole[:, -1])
            starts = np.array([part[:, -1] - part[:, :-1] @ found for part in explained])
        pairs = zip(blocks, starts, strict=True)
        return found, starts, [b[:, -1] - b[:, :-1] @ found - free[: len(b)] @ s for b, s in pairs]

    def direction(self, den: Polynomial, errors: Sequence[Series] | None) -> Polynomial:
        past = [y if errors is None else y - errors[i] for i, (_, y) in enumerate(self.records)]
        return np.append(0.0, self.solve(den, past=past)[0][: len(den) - 1])

    def estimate(self, den: Polynomial, shape: Polynomial | None = None) -> Estimate:
        (found, starts, errors), n = self.solve(den, shape), len(den) - 1
        num = found[:-1].reshape(-1, n) if shape is None else np.outer(found[:-1], shape)
        unknowns = n + len(found) + n * (1 if self.shared else len(starts))
        model = Estimate(den, num, float(found[-1]), starts, self.paths, shape is not None)
        return model.rated(np.concatenate(errors), firsts(self.records), unknowns)


def estimate(
    records: Sequence[Record],
    order: int,
    paths: Paths,
    shared: bool,
    lower: Estimate | None = None,
    steps: int = 12,
) -> Estimate:
    """`lower`, of the order below, gives a second starting point."""
    regression = _Regression(records, paths, shared)
    guesses = [np.eye(1, order + 1)[0]] + ([] if lower is None else [np.convolve(lower.den, [1, -0.5])])
    den = refined(guesses, lambda den: regression.solve(den)[2], regression.direction, steps, stable)
    return regression.estimate(den)


def lags_estimate(
    records: Sequence[Record], order: int, paths: Paths, shared: bool, best: Estimate
) -> Estimate:
    """The best chain of lags behind a zero-order hold, from the total lag and the noise that `best` shows.

    A smooth input hardly shows the input gain, but it does show the poles, and here they fix that gain.
    """
    regression, lag = _Regression(records, paths, shared), best.lag

    def error(logs: Vector) -> Series:
        return np.concatenate(regression.solve(*_sampled_lags(logs))[2]) / (0.1 * best.misfit.rms + 1e-12)

    guesses = [np.poly([-1 / lag] + [-ratio / lag] * (order - 1)) for ratio in (1.5, 6)]
    guesses += [np.poly([(-0.2 + 1j) * w, (-0.2 - 1j) * w, -3 * w][:order]).real for w in (0.03, 0.1, 0.3)]
    start = min((np.clip(np.log(guess[1:]), -24, 4) for guess in guesses), key=lambda logs: rms(error(logs)))
    found = levenberg_marquardt(
        error, start, 15, centre=start, damping=1e-3, tolerance=1e-5, difference=1e-6
    )[0]
    return regression.estimate(*_sampled_lags(found))


def _sampled_lags(logs: Vector) -> tuple[Polynomial, Polynomial]:
    """den and num of 1/(sⁿ + Σ exp(logs)·s^k), sampled at unit intervals."""
    n = len(logs)
    system = np.zeros((n + 1, n + 1))
    system[0], system[1:n, : n - 1] = np.append(-np.exp(np.clip(logs, -25, 5)), 1.0), np.eye(n - 1)
    held = scipy.linalg.expm(system)
    A, B = held[:n, :n], held[:n, n]
    den = np.poly(A)
    response = [(np.linalg.matrix_power(A, k) @ B)[-1] for k in range(n)]
    return stable(den), np.convolve(den, response)[:n]


def refitted(model: Estimate, records: Sequence[Record], shared: bool) -> Estimate:
    """The same structure, fitted to other records with no memory of the first ones."""
    found = None
    for order in range(1, model.order + 1):
        found = estimate(records, order, model.paths, shared and model.shared, found)
    assert found is not None
    return lags_estimate(records, model.order, model.paths, shared, found) if model.lags_only else found
