"""From the delay of every path of a plant with several axes, to a lag for each input and output."""

from typing import NamedTuple

import numpy as np
import scipy

from jilc.learners.axes import Lags

_ROUNDING = np.log(1e9)
_NEVER = 1e9


class Timing(NamedTuple):
    """The delay that all axes share and, if there are several, their lags beyond it."""

    delay: int
    lags: Lags | None = None


def timing_of(delays: np.ndarray, peaks: np.ndarray) -> Timing:
    """Both are [outputs, inputs]. `peaks` holds the size of each path's response, or zero if it has none."""
    if delays.size == 1:
        return Timing(int(delays.item()))
    delays, pairs = _paired(np.where(peaks > 0, delays, _NEVER), np.log(np.where(peaks > 0, peaks, 1)))
    common = int(delays.min()) if pairs else 0
    delays, inputs = delays - common, np.zeros(delays.shape[1])
    # The least lags of the inputs with which no path comes sooner than those of the pairs.
    for _ in pairs:
        for i, j in pairs.items():
            inputs[j] = np.max(inputs + delays[i, j] - delays[i])
    outputs = np.min(delays - inputs[None], axis=1)
    outputs[outputs > _NEVER / 2] = 0
    for j in set(range(len(inputs))) - set(pairs.values()):
        inputs[j] = np.min(delays[:, j] - outputs) if delays[:, j].min() < _NEVER / 2 else 0
    partners = [pairs.get(i, np.argmin(row)) for i, row in enumerate(delays)]
    return Timing(common, Lags(*(tuple(map(int, part)) for part in (inputs, outputs, partners))))


def _paired(delays: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, dict[int, int]]:
    """An input for each output: the soonest paths and, among those, the strongest. It drops paths that are rounding."""
    assigned = scipy.optimize.linear_sum_assignment
    strongest = assigned(np.where(delays < _NEVER, -sizes, _NEVER))
    while True:
        rows, columns = assigned(1e4 * delays - sizes - 1e-3 * np.eye(*delays.shape))
        if len(set(delays.shape)) > 1 or sizes[rows, columns].sum() > sizes[strongest].sum() - _ROUNDING:
            return delays, {
                i: j for i, j in zip(rows.tolist(), columns.tolist(), strict=True) if delays[i, j] < _NEVER
            }
        shortfall = np.where(
            (columns != strongest[1]) & (delays[rows, columns] < _NEVER),
            sizes[strongest] - sizes[rows, columns],
            -np.inf,
        )
        if np.isinf(shortfall).all():
            sizes = np.zeros_like(sizes)
        else:
            delays[rows[np.argmax(shortfall)], columns[np.argmax(shortfall)]] = _NEVER
