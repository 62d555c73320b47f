"""What a fit learned about its data."""

from typing import Any, NamedTuple

import numpy as np

from jilc.fitting.data.preparation import Loop
from jilc.fitting.data.records import rms
from jilc.fitting.validation.uncertainty import Gain


class Trace(NamedTuple):
    """A record's output beside a free run. The samples from `scored` on count towards the error.

    A long one keeps only every `stride`-th sample.
    """

    measured: np.ndarray
    simulated: np.ndarray
    scored: int
    stride: int = 1

    @property
    def error(self) -> np.ndarray:
        return (self.measured - self.simulated)[self.scored :]


def thinned(traces: tuple[Trace, ...], stride: int) -> tuple[Trace, ...]:
    kept = (
        Trace(t.measured[::stride], t.simulated[::stride], -(-t.scored // stride), stride) for t in traces
    )
    return tuple(trace._replace(scored=min(trace.scored, len(trace.measured) - 1)) for trace in kept)


def error_of(traces: tuple[Trace, ...]) -> float:
    return rms(np.concatenate([trace.error for trace in traces]))


class Findings(NamedTuple):
    """The runs of a model beside the data, and what was measured on the way.

    Attributes:
        fitted: the model on the records that it was fitted to.
        held_out: the model on other data. Empty if nothing was held out.
        free: the fitted parameters of a user's own plant.
        added_delay: the dead time that the fit put in front of a user's own plant.
        same_row: whether the logs' outputs were moved a row later.
        loop: the controller that ran during the logs.
        size: how many records and samples there were, those that were held out of them included.
        extent: the least and the greatest output among those.
    """

    fitted: tuple[Trace, ...]
    held_out: tuple[Trace, ...]
    input_range: tuple[float, float]
    gain: Gain
    delay: int
    dt: float | None
    free: tuple[str, ...] = ()
    added_delay: Any = 0
    same_row: bool = False
    loop: Loop | None = None
    size: tuple[int, int] | None = None
    extent: tuple[float, float] | None = None

    @classmethod
    def of_output(cls, fitted: tuple[Trace, ...], held_out: tuple[Trace, ...], *rest: Any) -> "Findings":
        """Those of one of several outputs, from `delay` on.

        It has no one input, and so no range or gain of that.
        """
        return cls(fitted, held_out, (0.0, 0.0), Gain(0.0, 0.0, 0.0, 0.0), *rest)

    @property
    def output_range(self) -> tuple[float, float]:
        return self.extent or (float(self.outputs.min()), float(self.outputs.max()))

    @property
    def scale(self) -> float:
        """What an error is compared with. In closed loop even a useless model follows the reference."""
        spread = float(self.outputs.std())
        return spread if self.loop is None else min(spread, self.loop.tracking_error or spread)

    @property
    def outputs(self) -> np.ndarray:
        return np.concatenate([trace.measured for trace in self.fitted])

    @property
    def step_noise(self) -> float:
        return step_noise(np.concatenate([trace.error for trace in self.fitted]))


def step_noise(error: np.ndarray) -> float:
    """The part of an error that is new in each sample."""
    return min(rms(error), rms(np.diff(error)), 1e100)
