"""Linear estimates from the equation error: plain ARX, and its refinement for a log taken in closed loop.

The equation error is den·y - Σ num·u - offset. Filtered by 1/den, it is the error of a free run. Under a
controller C, the model's own input is u + C·(measured - simulated), and the filter is 1/(den + Σ num·C).
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy

from jilc.fitting.data.closed_loop import transfer_functions
from jilc.fitting.data.paths import Paths, aligned, inputs_of, latest
from jilc.fitting.data.records import Record, firsts
from jilc.fitting.least_squares import least_squares
from jilc.fitting.linear.estimate import Estimate, lagged, refined, stable, starts_of
from jilc.fitting.shapes import Matrix, Polynomial, Series, Signals, Vector
from jilc.plants.linear.systems import Matrices


def _regressors(u: Signals, y: Series, order: int) -> Matrix:
    """Of den without its leading 1, of each num, and of the offset."""
    signals = np.vstack([np.zeros(1 + u.shape[1]), np.column_stack([-y[:-1], u])])
    return np.column_stack([lagged(signals, 0, order), np.arange(len(y)) > 0])


class Equation:
    """One order and set of paths on some records. `theta` holds the coefficients of an `Estimate`."""

    def __init__(
        self, records: Sequence[Record], order: int, paths: Paths, controller: Matrices | None
    ) -> None:
        self.records, self.order, self.paths = aligned(records, paths), order, paths
        self.actions, self.memory = np.zeros((len(paths), 1)), np.ones(1)
        if controller is not None:
            actions, self.memory = transfer_functions(controller, inputs_of(paths))
            pairs = zip(actions, paths, strict=True)
            self.actions = np.array([np.pad(x, (delay, latest(paths) - delay)) for x, (_, delay) in pairs])

    def poles(self, theta: Vector) -> Polynomial:
        own = np.convolve(np.append(1.0, theta[: self.order]), self.memory)
        pairs = zip(theta[self.order : -1].reshape(-1, self.order), self.actions, strict=True)
        return np.polynomial.polynomial.polyadd(own, np.append(0.0, sum(np.convolve(*x) for x in pairs)))

    def _equation_errors(self, theta: Vector) -> list[Series]:
        found, n = [], self.order
        for u, y in self.records:
            driven = sum(map(np.convolve, u.T, theta[n:-1].reshape(-1, n)), np.array(theta[-1]))
            found.append(np.convolve(y, np.append(1.0, theta[:n]))[: len(y)] - np.append(0, driven[: len(u)]))
        return found

    def _filtered(
        self, poles: Polynomial, blocks: Sequence[Matrix], known: int | None = None
    ) -> tuple[list[Matrix], list[Matrix]]:
        """Each record's filtered columns without the part that a start explains, and that start."""
        pulses = np.eye(max(map(len, blocks)), self.order)
        free, *rest = (scipy.signal.lfilter(self.memory, poles, x, axis=0) for x in (pulses, *blocks))
        if not all(np.abs(x).max() < 1e60 for x in (free, *rest)):
            free, *rest = (np.clip(np.nan_to_num(x), -1e60, 1e60) for x in (free, *rest))
        starts = starts_of(free, [x[:known] for x in rest])
        return [x - free[: len(x)] @ start for x, start in zip(rest, starts, strict=True)], starts

    def run(self, theta: Vector, known: int | None = None) -> tuple[list[Series], Matrix]:
        """The errors of each record's run, and its start, which the first `known` samples show."""
        blocks = [error[:, None] for error in self._equation_errors(theta)]
        errors, starts = self._filtered(self.poles(theta), blocks, known)
        return [error[:, 0] for error in errors], np.array(starts)[..., 0]

    def _simulated(self, errors: Sequence[Series]) -> list[Record]:
        """The model's own inputs and output."""
        acted = ([scipy.signal.lfilter(x, self.memory, error[:-1]) for x in self.actions] for error in errors)
        triples = zip(self.records, acted, errors, strict=True)
        return [Record(u + np.transpose(actions), y - error) for (u, y), actions, error in triples]

    def _direction(self, theta: Vector, errors: Sequence[Series] | None) -> Vector:
        runs = self.records if errors is None else self._simulated(errors)
        pairs = zip(runs, self._equation_errors(theta), strict=True)
        blocks = [np.column_stack([_regressors(*run, self.order), error]) for run, error in pairs]
        whole = np.vstack(self._filtered(stable(self.poles(theta)), blocks)[0])
        return least_squares(whole[:, :-1], whole[:, -1])

    @functools.cached_property
    def arx(self) -> Vector:
        """The coefficients that predict best one step ahead."""
        n = self.order
        rows = np.vstack([np.column_stack([_regressors(u, y, n), y])[n:] for u, y in self.records])
        return least_squares(rows[:, :-1], rows[:, -1])

    def estimate(self, theta: Vector, steps: int = 0) -> Estimate:
        """With `steps`, the nearest model of least simulation error."""
        if steps:
            theta = refined([theta], lambda theta: self.run(theta)[0], self._direction, steps)
        (errors, starts), n = self.run(theta), self.order
        den, num = np.append(1.0, theta[:n]), theta[n:-1].reshape(-1, n)
        model = Estimate(den, num, float(theta[-1]), starts, self.paths, runs=self._simulated(errors))
        return model.rated(np.concatenate(errors), firsts(self.records), len(theta) + starts.size)


def from_arx(
    records: Sequence[Record], order: int, paths: Paths, controller: Matrices | None, steps: int
) -> Estimate:
    equation = Equation(records, order, paths, controller)
    return equation.estimate(equation.arx, steps)


def polished(model: Estimate, records: Sequence[Record], controller: Matrices | None) -> Estimate:
    """The nearest model of least simulation error on these records."""
    return Equation(records, model.order, model.paths, controller).estimate(model.coefficients, 12)
