"""Whether times lie on an even grid, given their jitter and the digits that were printed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jilc.signals.time.digits import last_digit, simplest

JITTER = 0.1
"""The share of a period by which one step may differ from the usual one."""
_FEWEST_ROUNDED = 12
"""Fewer times fit a coarsely rounded grid by chance."""


class Grid(NamedTuple):
    """An even grid, in the unit of the times.

    Attributes:
        phase: How far its first point lies after the first time.
        doubt: How far rounding and jitter leave the step open.
        exact: Whether rounding alone parts the times from it, so that it is truer than they are.
    """

    step: float
    doubt: float
    phase: float
    exact: bool


class Uneven(NamedTuple):
    """`rounded` is the step of a grid that would print as these times, though so would lost samples."""

    row: int
    fault: str
    rounded: float | None = None


def grid_of(times: np.ndarray, stated: Sequence[float] = (), scale: float = 1.0) -> Grid | Uneven:
    """`stated` are the steps that the file or the user give, and `scale` is the unit in seconds."""
    digit, since = last_digit(times), times - times[0]
    steps, count = np.diff(since), np.arange(len(times))
    for row in np.flatnonzero(steps < 0)[:1] + 1:
        return Uneven(row, f"goes back, from {times[row - 1]:.15g} to {times[row]:.15g}")
    step = float(since[-1]) / len(steps)
    drift = np.abs(since - step * count)
    doubt = 2 * float(drift.max() + np.spacing(np.abs(times).max())) / len(steps)
    fault = _fault(times, digit, drift, step)
    if step == 0:
        assert fault is not None
        return fault
    simple = simplest(step * scale, doubt * scale) / scale
    if fault is None:
        enough = len(times) >= _FEWEST_ROUNDED or drift.max() < 1e-6 * step
        exact = enough and _prints_as(since, digit, simple)
        return Grid(simple, doubt, _phase(since, digit, simple if exact else step, exact), exact)
    for given in stated:
        if _prints_as(since, digit, given):
            return Grid(given, doubt, _phase(since, digit, given, True), True)
    if len(times) < _FEWEST_ROUNDED or np.ptp(steps) > 1.05 * digit.max():
        return fault
    for found in (simple, float(np.polyfit(count, since, 1)[0])):
        # A lost sample shows if it costs two digits. A fitted step is inexact, so it gets some room.
        if found > 1.99 * digit.max() and _prints_as(since, 1.2 * digit, found):
            return Grid(found, doubt, _phase(since, digit, found, True), True)
    often = np.count_nonzero(np.abs(steps - np.median(steps)) > digit.max() / 2) >= 3
    advised = float(f"{simple * scale:.10g}") / scale
    return fault._replace(rounded=advised) if often and _prints_as(since, digit, advised) else fault


def _fault(times: np.ndarray, digit: np.ndarray, drift: np.ndarray, step: float) -> Uneven | None:
    steps = np.diff(times)
    for row in np.flatnonzero(steps == 0)[:1] + 1:
        return Uneven(row, f"repeats, at {times[row]:.15g}")
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    # A digit is allowed for only where it is too fine to hide a lost sample.
    allowed = np.maximum(JITTER * usual, 1.05 * digit[1:] * (2.9 * digit[1:] <= usual))
    off = np.abs(steps - usual)
    gross = off > np.maximum(allowed, 1.05 * digit[1:])  # Rather than a step that rounding may explain.
    for row in np.flatnonzero(gross if gross.any() else off > allowed)[:1] + 1:
        return Uneven(row, f"is uneven: it steps by {steps[row - 1]:g}, where the usual step is {usual:g}")
    return (
        Uneven(int(drift.argmax()), "is uneven: its rate changes near here")
        if drift.max() > step / 2
        else None
    )


def _room(since: np.ndarray, digit: np.ndarray, step: float) -> tuple[float, float]:
    """The least and the greatest phase of a grid whose points round to these times."""
    apart = since - step * np.arange(len(since))
    return float(np.max(apart - digit / 2)), float(np.min(apart + digit / 2))


def _prints_as(since: np.ndarray, digit: np.ndarray, step: float) -> bool:
    """A point halfway between two digits may round either way, unless a lost sample would look the same."""
    (least, greatest), coarsest = _room(since, digit, step), float(digit.max())
    return greatest - least >= (-0.03 if step > 1.5 * coarsest else 0.03) * coarsest


def _phase(since: np.ndarray, digit: np.ndarray, step: float, exact: bool) -> float:
    if not exact:
        return float(np.mean(since - step * np.arange(len(since))))
    least, greatest = _room(since, digit, step)
    return 0.0 if least - 0.01 * digit[0] <= 0 <= greatest + 0.01 * digit[0] else (least + greatest) / 2


def usual_step(times: np.ndarray) -> float:
    """The mean of the steps that are no gap."""
    steps = np.diff(times)
    if not (steps > 0).any():
        return 0.0
    ordinary = steps[(steps >= 0) & (steps < 1.75 * np.median(steps[steps > 0]))]
    return float(ordinary.mean())
