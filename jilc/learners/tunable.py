"""What a learner and the tuner tell each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jilc.learners.task import ONE, Axes
from jilc.numerics.shapes import Matrices
from jilc.plants.base import Plant

Response = Float[np.ndarray, "T outputs inputs"]
"""An impulse response, from y(1) on."""

LONG = 1000
"""A trial of more steps than this is long. jilc then forms no T×T matrix unless it is asked for one.

On several axes, the steps count once for each input or for each output, whichever are more.
"""


@dataclass(frozen=True)
class Range:
    """A quantity to search: where it starts, and how far it may go.

    Attributes:
        start: a number or an array.
        low, high: its ends. With `log` they have one sign, and the search is in logarithms.
        per_step: whether the field may take a value for each time step, along a last axis.
        rank: how many axes the quantity has when it is constant in time.
        pace: a factor on the search's steps, which are otherwise a share of the range.
    """

    start: Float[np.ndarray, "..."] | float
    low: float
    high: float
    log: bool = True
    per_step: bool = False
    rank: int = 0
    pace: float = 1.0

    @classmethod
    def around(
        cls,
        start: Float[np.ndarray, "..."] | float,
        scale: float,
        below: float,
        above: float,
        per_step: bool = False,
    ) -> "Range":
        """From `below` decades under `scale` to `above` decades over it, widened to hold `start`."""
        sizes = np.abs(np.asarray(start)[np.asarray(start) != 0])
        low = np.min(sizes, initial=abs(scale) * 10.0**-below)
        high = np.max(sizes, initial=abs(scale) * 10.0**above)
        return cls(start, np.sign(scale) * low, np.sign(scale) * high, per_step=per_step)


@dataclass(frozen=True)
class PlantFacts:
    """The sizes of a problem, from which a law derives its start and its ranges in any units.

    Attributes:
        gain: the typical input gain ∂y(t+1+delay)/∂u(t), with its sign.
        peak_gain: the largest singular value of the lifted plant.
        input_scale: roughly the RMS change of input that the task needs.
        models: lifted Jacobians [T, T]: along u0, then along the tracking input if that differs. For a
            long trial, each is formed only when it is read.
        delay: how many samples later than t+1 the input u(t) first shows.
        response: the impulse response from y(1) on, [T], averaged over the tracking trial.
        system: on a long or periodic trial of a small linear plant, that response as a state-space system.
        plant: the plant itself.
        axes: on several axes, their delays and the scales that make them alike. The three sizes above are
            then between the scaled signals, and the arrays have axes for the channels.
        gains: on several axes, the typical matrix of input gains, each at its own delay, in the plant's
            units.
        input_scales: `input_scale` for each of several inputs.
        weight: the largest weight on an error.
        periodic: whether the task is.
    """

    gain: float
    peak_gain: float
    input_scale: float
    models: Sequence[Float[np.ndarray, "*lifted"]]
    delay: int
    response: Float[np.ndarray, "T *paths"] = None  # type: ignore[assignment]
    system: Matrices | None = None
    plant: Plant = None  # type: ignore[assignment]
    axes: Any = None
    gains: Float[np.ndarray, "outputs inputs"] | None = None
    input_scales: Float[np.ndarray, " inputs"] | None = None
    weight: float = 1.0
    periodic: bool = False

    def __post_init__(self) -> None:
        if self.response is None:
            object.__setattr__(self, "response", mean_response(self.models[-1]))

    @property
    def horizon(self) -> int:
        """How many inputs reach the output within a trial."""
        return len(self.response) - self.delay

    @property
    def scaling(self) -> Axes:
        """`axes`, for any number of them."""
        return self.axes or ONE

    @property
    def is_long(self) -> bool:
        return len(self.response) * max(self.response.shape[1:], default=1) > LONG

    @property
    def paths(self) -> Bool[np.ndarray, "outputs inputs"]:
        """Which input moves which output."""
        sizes = np.abs(self._scaled(self.response)).max(axis=0)
        return sizes > 1e-9 * sizes.max()

    @property
    def curvature(self) -> float:
        """The scale of a price: the most that the weighted squared error grows with the squared input."""
        return self.weight * self.peak_gain**2

    def sizes(self, response: Float[np.ndarray, "T *paths"]) -> Float[np.ndarray, " T"]:
        """How large an impulse response is at each lag, over all scaled paths."""
        return np.hypot.reduce(np.abs(self._scaled(response)).reshape(len(response), -1), axis=1)

    def _scaled(self, response: Float[np.ndarray, "T *paths"]) -> Response:
        return self.scaling.scaled(response.reshape(-1, *self.scaling.counts))

    @property
    def steady_model(self) -> Float[np.ndarray, "T *paths"] | Matrices:
        """The cheapest model that does not vary in time."""
        return self.response if self.system is None else self.system


def mean_response(matrix: Float[np.ndarray, "*lifted"]) -> Float[np.ndarray, "T *paths"]:
    return np.array(
        [np.mean(np.diagonal(matrix, -lag, 0, matrix.ndim // 2), axis=-1) for lag in range(len(matrix))]
    )
