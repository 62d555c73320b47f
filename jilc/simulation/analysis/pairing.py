"""From the delay of every path of a plant with several axes, to a lag for each input and output."""

from typing import NamedTuple

import numpy as np
import scipy

from jilc.learners.task import Axes, Lags
from jilc.plants.channels import Channels

_ROUNDING = np.log(1e9)
_NEVER = 1e9


class Timing(NamedTuple):
    """The delay that all axes share and, if there are several, their lags beyond it."""

    delay: int
    lags: Lags | None = None

    def axes(self, channels: Channels) -> Axes:
        """These lags with the channels' names, for any number of axes."""
        return Axes(channels.inputs, channels.outputs, delays=self.lags)


def timing_of(delays: np.ndarray, gains: np.ndarray, peaks: np.ndarray) -> Timing:
    """Each is [outputs, inputs].

    The sizes of a path's first response and of its peak are zero if it has none.
    """
    if delays.size == 1:
        return Timing(int(delays.item()))
    delays = np.where(peaks > 0, delays, _NEVER)
    pairs = _paired(delays, *(np.log(np.where(peaks > 0, sizes, 1)) for sizes in (gains, peaks)))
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


def _paired(delays: np.ndarray, gains: np.ndarray, peaks: np.ndarray) -> dict[int, int]:
    """An input for each output: the soonest paths and, among those, the strongest. The sizes are logarithms.

    A path that is only rounding would seem the soonest. It is struck from `delays`.
    """
    assigned = scipy.optimize.linear_sum_assignment
    strongest = assigned(np.where(delays < _NEVER, -peaks, _NEVER))
    while True:
        found = assigned(1e4 * delays - gains - 1e-3 * np.eye(*delays.shape))
        shortfall = np.where(delays[found] < _NEVER, peaks[strongest] - peaks[found], 0)
        if len(set(delays.shape)) > 1 or shortfall.sum() < _ROUNDING:
            return {int(i): int(j) for i, j in zip(*found, strict=True) if delays[i, j] < _NEVER}
        delays[found[0][np.argmax(shortfall)], found[1][np.argmax(shortfall)]] = _NEVER
