"""What a fit leaves over: its size, its colour, and the ranking of models by it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy
from jaxtyping import Float

from jilc.fitting.data.records import rms
from jilc.fitting.shapes import Mask, Series, Vector

Model = TypeVar("Model")

ROUND_OFF = 1e-11
"""Errors below this share of the output's spread count as none."""
_MOST_COLOUR = 0.8


class Misfit(NamedTuple):
    """The residuals of a fit, in units of the output's spread.

    Attributes:
        colour: the correlation of neighbouring residuals that the fit allows for.
        white: their size once that is taken out.
        memory: how many of those count as one independent sample.
        complexity: the price of the model's freedom, as a log-likelihood.
    """

    rms: float
    colour: float
    white: float
    memory: float
    samples: int
    complexity: float


def correlation(residual: Series, first: Mask) -> float:
    """Between neighbours. `first` marks the samples that begin a record."""
    products = (residual[1:] * residual[:-1])[~first[1:]]
    return float(products.sum() / max(residual @ residual, 1e-300))


def whitened(rows: Float[np.ndarray, "T *n"], first: Mask, colour: float) -> Float[np.ndarray, "T *n"]:
    """Residuals, or their Jacobian, without a first-order correlation."""
    white = rows.copy()
    white[1:] -= colour * rows[:-1]
    white[first] = np.sqrt(1 - colour**2) * rows[first]
    return white


def misfit(residual: Series, first: Mask, unknowns: float, complexity: float) -> Misfit:
    size, samples = rms(residual), len(residual)
    if not size < 1e100:
        return Misfit(np.inf, 0.0, np.inf, 1.0, samples, complexity)
    colour = min(max(correlation(residual, first), 0.0), _MOST_COLOUR)
    white = whitened(residual, first, colour)
    spread = rms(white) * np.sqrt(samples / max(samples - unknowns, 0.05 * samples))
    if size < ROUND_OFF:
        return Misfit(size, 0.0, ROUND_OFF / 10, 1.0, samples, complexity)
    return Misfit(size, colour, spread, _memory(white), samples, complexity)


def _memory(signal: Series) -> float:
    """The integrated autocorrelation, up to where it sinks into the noise."""
    size = scipy.fft.next_fast_len(2 * len(signal), real=True)
    lagged = np.fft.irfft(np.abs(np.fft.rfft(signal, size)) ** 2, size)[: len(signal) // 4 + 1]
    shares = lagged[1:] / lagged[0]
    smoothed = shares[:-1] + shares[1:]
    lags = np.argmax(np.append(smoothed, -1) < 2 / len(signal) ** 0.5)
    return max(1.0, 1 + 2 * float(shares[:lags].sum()))


def scores(misfits: Sequence[Misfit], sizes: Sequence[float]) -> Vector:
    """Minus the log of each model's evidence, and a price for its size. Lower is better.

    No model is the truth, so with enough data a larger one always has more evidence. Each unit of size
    must therefore also cut the error by a set share, and by more where the error is already negligible.
    """
    closest = min(misfits, key=lambda m: m.white)
    independent = closest.samples / closest.memory
    price = 0.4 if closest.rms < 1e-3 and closest.colour > 0.5 else 0.02
    pairs = zip(misfits, sizes, strict=True)
    return np.array([independent * (np.log(m.white) + price * size) + m.complexity for m, size in pairs])


def ranked(
    models: Sequence[Model], quality: Callable[[Model], Misfit], size: Callable[[Model], float] = lambda _: 0
) -> list[Model]:
    """The models, best first."""
    marks = scores([quality(model) for model in models], [size(model) for model in models])
    return [models[i] for i in np.argsort(marks, kind="stable")]
