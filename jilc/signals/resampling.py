"""Bring a signal from its own sample times to an even grid."""

from typing import NamedTuple

import numpy as np
import scipy

from jilc.errors import InputError, warn

_GAP = 3.5


class Sampled(NamedTuple):
    """`held` signals keep each value until the next sample, as an input does. `name` is for messages."""

    times: np.ndarray
    values: np.ndarray
    held: bool
    name: str


def on_grid(signal: Sampled, start: float, dt: float, rows: int) -> np.ndarray:
    # Times that differ only by round-off are one, and those on the grid are exactly so.
    times, values = _distinct(signal._replace(times=dt * np.round((signal.times - start) / dt, 9)))
    if (size := np.abs(values).max()) > 1e150:
        raise InputError(f"Cannot resample {signal.name}: {size:g} is no measurement. Repair the sample.")
    grid = dt * np.arange(rows)
    if not signal.held:  # Smooth, since learning would have to follow every kink, and with no overshoot.
        with np.errstate(all="ignore"):
            return scipy.interpolate.PchipInterpolator(times, values)(np.clip(grid, times[0], times[-1]))
    # The mean over each new step, which keeps the effect on a plant.
    times = np.append(times, max(times[-1], grid[-1]) + 2 * dt)
    area = np.append(0.0, np.cumsum((values - values[0]) * np.diff(times)))
    return values[0] + np.diff(np.interp(np.append(grid, grid[-1] + dt), times, area)) / dt


def _distinct(signal: Sampled) -> tuple[np.ndarray, np.ndarray]:
    times, inverse, counts = np.unique(signal.times, return_inverse=True, return_counts=True)
    if len(times) < len(signal.times):
        warn(f"{signal.name}: some samples share a time, and are averaged. Log the times with more digits.")
    if (gap := np.diff(times).max()) > _GAP * np.median(np.diff(times)):
        warn(f"{signal.name}: resampling bridges a gap of {gap:g} s, in which the values are a guess.")
    held = np.pad(signal.values, (0, len(signal.times) - len(signal.values)), "edge")
    return times, np.bincount(inverse, held) / counts
