"""What a fit learned about its data."""

from typing import NamedTuple

import numpy as np

from jilc.fitting.records import rms
from jilc.fitting.spread import Gain


class Trace(NamedTuple):
    """A record's output beside a free run. The samples from `scored` on count towards the error."""

    measured: np.ndarray
    simulated: np.ndarray
    scored: int

    @property
    def error(self) -> np.ndarray:
        return (self.measured - self.simulated)[self.scored :]


def error_of(traces: tuple[Trace, ...]) -> float:
    return rms(np.concatenate([trace.error for trace in traces]))


class Findings(NamedTuple):
    """The runs of a model beside the data, and what was measured on the way.

    Attributes:
        fitted: the final model on the records.
        held_out: a model on data that it was not fitted to. Empty if nothing was held out.
        free: the fitted parameters of a user's own plant.
        added_delay: the dead time that the fit put in front of a user's own plant.
    """

    fitted: tuple[Trace, ...]
    held_out: tuple[Trace, ...]
    input_range: tuple[float, float]
    gain: Gain
    delay: int
    dt: float | None
    free: tuple[str, ...] = ()
    added_delay: int = 0

    @property
    def outputs(self) -> np.ndarray:
        return np.concatenate([trace.measured for trace in self.fitted])

    @property
    def step_noise(self) -> float:
        return step_noise(np.concatenate([trace.error for trace in self.fitted]))


def step_noise(error: np.ndarray) -> float:
    """The part of an error that is new in each sample."""
    return min(rms(error), rms(np.diff(error)), 1e100)
