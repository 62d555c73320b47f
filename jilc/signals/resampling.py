"""Bring signals from their own sample times to one even grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jilc.errors import InputError, warn
from jilc.signals import source

_GAP = 3.5


class Sampled(NamedTuple):
    """`held` signals keep each value until the next sample, as an input does. `name` is for messages."""

    times: np.ndarray
    values: np.ndarray
    held: bool
    name: str


def usual_step(times: np.ndarray) -> float:
    """The mean of the steps that are no gap."""
    steps = np.diff(times)
    ordinary = steps[steps < 1.5 * np.median(steps)]
    return float(f"{(ordinary if ordinary.any() else steps).mean():.4g}")


def resampled(signals: Sequence[Sampled], dt: float | None) -> tuple[list[np.ndarray], float, float]:
    """The values over the time that all signals cover, their period, and their first time."""
    signals = [_distinct(signal) for signal in signals]
    dt = dt or min(usual_step(signal.times) for signal in signals)
    start, end = max(each.times[0] for each in signals), min(each.times[-1] for each in signals)
    named = " and ".join(dict.fromkeys(signal.name for signal in signals))
    if not 1 <= (steps := (end - start) / dt + 1e-6) <= source.MAX_LINES:
        raise InputError(
            f"Cannot resample {named}: the {max(end - start, 0):g} s that they cover make "
            f"{max(steps, 0):,.0f} steps of {dt:g} s, where 1 to {source.MAX_LINES:,} are allowed. Check dt, "
            "and the unit of time."
        )
    grid = dt * np.arange(int(steps) + 1)
    return [_on(grid, dt, each._replace(times=each.times - start)) for each in signals], dt, float(start)


def _distinct(signal: Sampled) -> Sampled:
    times, inverse, counts = np.unique(signal.times, return_inverse=True, return_counts=True)
    if len(times) < 2:
        raise InputError(f"Cannot resample {signal.name}: it has only one time. Record for longer.")
    if len(times) < len(signal.times):
        warn(f"{signal.name}: some samples share a time, and are averaged. Log the times with more digits.")
    if (gap := np.diff(times).max()) > _GAP * np.median(np.diff(times)):
        warn(f"{signal.name}: resampling bridges a gap of {gap:g} s, in which the values are a guess.")
    held = np.pad(signal.values, (0, len(signal.times) - len(signal.values)), "edge")
    return signal._replace(times=times, values=np.bincount(inverse, held) / counts)


def _on(grid: np.ndarray, dt: float, signal: Sampled) -> np.ndarray:
    times, values = signal.times, signal.values
    if not signal.held:  # Smooth, since learning would have to follow every kink, and with no overshoot.
        with np.errstate(all="ignore"):
            return scipy.interpolate.PchipInterpolator(times, values)(np.minimum(grid, times[-1]))
    # The mean over each new step, which keeps the effect on a plant.
    times = np.append(times, times[-1] + 2 * dt)
    area = np.append(0.0, np.cumsum((values - values[0]) * np.diff(times)))
    return values[0] + np.diff(np.interp(np.append(grid, grid[-1] + dt), times, area)) / dt
