"""What a model's residual still has in common with the signals. It tells where a network is worth a try."""

from collections.abc import Sequence

import numpy as np

from jilc.fitting.data.paths import Path, Paths, latest
from jilc.fitting.data.records import Record, outputs
from jilc.fitting.linear.delays import longest_delay
from jilc.fitting.nonlinear.general import TERMS
from jilc.fitting.nonlinear.simulated import Simulated
from jilc.fitting.nonlinear.solver import Solution
from jilc.fitting.shapes import Matrix, Series
from jilc.fitting.validation.residuals import whitened

WHITE = 0.15
"""The correlation of neighbouring residuals below which they are the sensor's noise."""
_ENOUGH = 200
"""With fewer samples, a nonlinearity that matters can pass for chance."""


def leaves_only_noise(solution: Solution, varying: bool) -> bool:
    objective, z, _, quality = solution
    assert isinstance(objective, Simulated)
    if quality.samples < _ENOUGH or quality.colour >= WHITE or quality.memory >= 1.5:
        return False
    return not _traces(
        objective.data.records, objective.paths, objective.residual(z), quality.colour, varying
    )


def missed_paths(records: Sequence[Record], paths: Paths, residual: Series, colour: float) -> Paths:
    """The inputs that show in the residual of a model with these `paths`, most clearly first."""
    return tuple(path for path in _traces(records, paths, residual, colour, False) if path.input >= 0)


def _traces(records: Sequence[Record], paths: Paths, residual: Series, colour: float, varying: bool) -> Paths:
    """Correlate the residual with bent signals, and with their products. The input -1 is the output."""
    wait = latest(paths)
    steps = np.concatenate([np.arange(len(y)) for _, y in records])
    error, y = np.zeros(len(steps)), outputs(records)
    error[steps >= wait] = residual
    y, u = y - error, np.vstack([np.vstack([u, u[-1]]) for u, _ in records])
    error[steps >= wait] = whitened(residual, steps[steps >= wait] == wait, colour)
    factors = [np.roll(y, 1), *(np.roll(u[:, j], 1 + delay) for j, delay in paths[:3])]
    factors += [*np.polynomial.chebyshev.chebvander(2 * steps / steps.max() - 1, TERMS * varying).T[1:]]
    plain, *products = np.fft.rfft([error, *(error * factor for factor in factors)])
    lags, found = longest_delay(records) + 1, []
    for j, signal in enumerate([np.roll(y, -1), *u.T], -1):
        bent = np.fft.rfft(_bent(signal)).conj()
        common = np.fft.irfft(np.vstack([plain * bent, products * bent[0]]), len(steps))
        sizes = np.abs(common[:, 1 : lags + 1]) / (common.std(axis=1, keepdims=True) + 1e-300)
        if sizes.max() > 0.8 + np.sqrt(2 * np.log(sizes.size * (1 + u.shape[1]))):
            found.append((sizes.max(), Path(j, int(sizes.max(axis=0).argmax()))))
    return tuple(path for _, path in sorted(found, reverse=True))


def _bent(signal: Series) -> Matrix:
    """The signal, and then functions of it that are uncorrelated with it and with each other."""
    x = (signal - signal.mean()) / (signal.std() or 1)
    return np.linalg.qr(np.column_stack([np.ones(len(x)), x, np.abs(x), np.tanh(2 * x), x**2, x**3]))[0].T[1:]
