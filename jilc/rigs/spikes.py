"""Find the few samples of a signal that stand out from their neighbours."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

WINDOW = 7
"""A spike is up to half of this many samples wide."""

_SPIKE = 5.0


def spikes(signals: list[np.ndarray], starts: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """The height of what stands out in every one of the signals, and where that is a spike."""
    outliers, levels = np.stack(list(map(_outliers, signals, starts)), axis=1)
    height = np.take_along_axis(outliers, np.abs(outliers).argmin(axis=0)[None], 0)[0]
    return height, np.abs(height) > _SPIKE * levels.min(axis=0)


def _outliers(signal: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
    """How far each sample lies from the median of its neighbours, and how much the signal moves there."""
    # A burst at either end must not become its own neighbour. `start` is the value at t = 0, or NaN.
    half = WINDOW // 2
    before = signal[half:0:-1] if np.isnan(start) else np.full(half, start)
    padded = np.concatenate([before, signal, np.full(half, np.median(signal[-WINDOW:]))])
    smooth = np.median(sliding_window_view(padded, WINDOW), axis=1)
    steps, trend = (np.abs(np.diff(x, prepend=x[1])) for x in (signal, smooth))
    nearby = np.median(_windows(steps, 2 * WINDOW + 1), axis=1)
    level = np.maximum(_windows(trend, WINDOW + 2).max(axis=1), 1.7 * np.maximum(nearby, np.median(steps)))
    return signal - smooth, level


def _windows(signal: np.ndarray, size: int) -> np.ndarray:
    """The samples around each one. SciPy's filters would add a quarter of a second to every command."""
    return sliding_window_view(np.pad(signal, size // 2, "reflect"), size)
