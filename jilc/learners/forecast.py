"""What the tuner predicted for a learner, so that a rig can tell when the machine does something else."""

from typing import NamedTuple, Self

import numpy as np

from jilc.checks import Value

_LANDMARKS, _ALIKE = 16, 1e-3


class Outline(NamedTuple):
    """The means of a task's signals over a few stretches of time. They tell one task from another."""

    horizon: int
    reference: np.ndarray
    u0: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, reference: Value, u0: Value, weights: Value) -> Self:
        def means(signal: Value) -> np.ndarray:
            columns = np.asarray(signal, float).reshape(len(signal), -1)
            return np.array([part.mean(axis=0) for part in np.array_split(columns, min(_LANDMARKS, len(u0)))])

        weights = np.ones(np.shape(reference)) if weights is None else weights
        return cls(len(u0), means(reference), means(u0), means(weights))

    def matches(self, other: "Outline") -> bool:
        """To the digits that a file may have lost."""
        return self.horizon == other.horizon and all(
            one.shape == two.shape and np.all(np.abs(one - two) <= _ALIKE * np.abs(one).max(axis=0))
            for one, two in zip(self[1:], other[1:], strict=True)
        )


class Forecast(NamedTuple):
    """The band in which the rehearsed runs stayed. Row k is trial k, and the last row all later trials.

    Attributes:
        low, high: the least and the largest measured RMS error, [K].
        peak_input: the largest size of each learned input, [K, inputs].
        scales: by which each output's error is divided, as in the `Problem`.
        task: the task for which it holds.
        good_for: the last trial that the learner is good for. None if no end was found.
    """

    low: np.ndarray
    high: np.ndarray
    peak_input: np.ndarray
    scales: np.ndarray
    task: Outline
    good_for: int | None

    def row(self, trial: int) -> int:
        return min(trial, len(self.high) - 1)


def attach(learner: object, forecast: Forecast) -> None:
    """It is no part of the learner's pytree, so it reaches neither a compiled program nor an optimiser."""
    object.__setattr__(learner, "_forecast", forecast)


def forecast_of(learner: object) -> Forecast | None:
    return vars(learner).get("_forecast")
