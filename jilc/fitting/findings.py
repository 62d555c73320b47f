"""What a fit learned about its data."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jilc.fitting.data.records import rms
from jilc.fitting.shapes import PerChannel, Series, Signals
from jilc.plants.linear.systems import Matrices

POOR = 0.35
"""The error, as a share of the output's standard deviation, above which a fit is poor."""


def is_runaway(error: Series, extent: float) -> bool:
    """Whether a run misses the data by more than ten times their whole range."""
    return not np.abs(error).max() <= 10 * extent


class Trace(NamedTuple):
    """A record's output beside a free run. The samples from `scored` on count towards the error.

    A long one keeps only every `stride`-th sample.
    """

    measured: Series
    simulated: Series
    scored: int
    stride: int = 1

    @property
    def error(self) -> Series:
        return (self.measured - self.simulated)[self.scored :]


Runs = tuple[Trace, ...]
"""Of one output, on each record."""


def thinned(runs: Runs, stride: int) -> Runs:
    kept = (Trace(t.measured[::stride], t.simulated[::stride], -(-t.scored // stride), stride) for t in runs)
    return tuple(trace._replace(scored=min(trace.scored, len(trace.measured) - 1)) for trace in kept)


def error_of(runs: Runs) -> float:
    return rms(np.concatenate([trace.error for trace in runs]))


def step_noise(errors: Signals) -> PerChannel:
    """The part of each error that is new in each sample."""
    with np.errstate(all="ignore"):
        return np.array([min(rms(error), rms(np.diff(error)), 1e100) for error in errors.T])


class Gain(NamedTuple):
    """The input gain ∂y(t+1+delay)/∂u(t) along the records.

    Attributes:
        typical, least, greatest: its median and its range.
        doubt: the standard deviation of the median, as a share of it, over the plausible models before any
            was screened out, and over other structures that explain the data.
    """

    typical: float
    least: float
    greatest: float
    doubt: float


class OutputFindings(NamedTuple):
    """The runs of a model beside one output, and what was measured on the way.

    Attributes:
        fitted: the model on the records that it was fitted to.
        held_out: the model on other data. Empty if nothing was held out.
        extent: the least and the greatest output, held-out ones included.
        gain: None if a stored fit does not hold it.
        tracking_error: the RMS error that a controller left during the logs.
    """

    fitted: Runs
    held_out: Runs
    delay: int
    extent: tuple[float, float]
    gain: Gain | None
    tracking_error: float | None

    @property
    def rmse(self) -> float:
        return error_of(self.fitted)

    @property
    def validation_rmse(self) -> float | None:
        return error_of(self.held_out) if self.held_out else None

    @property
    def runs_away(self) -> bool:
        return any(is_runaway(trace.error, np.ptp(self.extent)) for trace in self.fitted + self.held_out)

    @property
    def spread(self) -> float:
        return float(np.concatenate([trace.measured for trace in self.fitted]).std())

    @property
    def scale(self) -> float:
        """What an error is compared with. In closed loop even a useless model follows the reference."""
        return min(self.spread, self.tracking_error or np.inf)

    @property
    def relative_error(self) -> float:
        return max(self.rmse, self.validation_rmse or 0) / self.scale


class Findings(NamedTuple):
    """Those of each output, and what they have in common.

    Attributes:
        size: how many records and samples there were, those that were held out of them included.
        free: the fitted parameters of a user's own plant.
        added_delay: the dead time that the fit put in front of a user's own plant.
        same_row: whether the logs' outputs were moved a row later.
        controller: the one that ran during the logs.
    """

    outputs: tuple[OutputFindings, ...]
    input_ranges: Float[np.ndarray, "2 inputs"]
    dt: float | None
    size: tuple[int, int]
    free: tuple[str, ...]
    added_delay: int | tuple[int, ...]
    same_row: bool
    controller: Matrices | None

    @property
    def step_noise(self) -> PerChannel:
        errors = (np.concatenate([trace.error for trace in each.fitted]) for each in self.outputs)
        return np.concatenate([step_noise(error[:, None]) for error in errors])
