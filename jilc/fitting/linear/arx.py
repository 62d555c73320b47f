"""Linear estimates from the equation error: plain ARX, and its refinement for a log taken in closed loop.

The equation error is den·y - num·u - offset. Filtered by 1/den, it is the error of a free run. Under a
controller C, the model's own input is u + C·(measured - simulated), and the filter is 1/(den + num·C).
"""

from collections.abc import Sequence

import numpy as np
import scipy

from jilc.fitting.data.records import Record, aligned, rms
from jilc.fitting.linear.estimate import Estimate, lagged, least_squares, rated, stable
from jilc.plants.linear.systems import Matrices

ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 14, 20)


def regressors(u: np.ndarray, y: np.ndarray, order: int) -> np.ndarray:
    """Of den without its leading 1, of num, and of the offset."""
    return np.hstack(
        [-lagged(y, 1, order), lagged(np.append(u, 0.0), 1, order), lagged(np.ones(len(y)), 1, 1)]
    )


def one_step(
    records: Sequence[Record], order: int, delay: int, skip: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The ARX coefficients, and their errors one step ahead, from sample `skip` of each record on."""
    first = max(order, skip - delay)
    rows = np.vstack(
        [np.column_stack([regressors(u, y, order), y])[first:] for u, y in aligned(records, delay)]
    )
    theta = least_squares(rows[:, :-1], rows[:, -1])
    return theta, rows[:, -1] - rows[:, :-1] @ theta


class Equation:
    """One order and delay on some records. `theta` holds the coefficients of `regressors`."""

    def __init__(
        self, records: Sequence[Record], order: int, delay: int, controller: Matrices | None
    ) -> None:
        self.records, self.order, self.delay = aligned(records, delay), order, delay
        self.first = np.concatenate([np.arange(len(y)) == 0 for _, y in self.records])
        self.action, self.memory = np.zeros(1), np.ones(1)
        if controller is not None:
            A, B, C, D = (np.asarray(part, float) for part in controller)
            action, self.memory = scipy.signal.ss2tf(A, B[:, None], C[None], D.reshape(1, 1))
            self.action = np.append(np.zeros(delay), action)

    def _poles(self, theta: np.ndarray) -> np.ndarray:
        den, num = np.append(1.0, theta[: self.order]), np.append(0.0, theta[self.order : -1])
        return np.polynomial.polynomial.polyadd(np.convolve(den, self.memory), np.convolve(num, self.action))

    def _filtered(self, poles: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The filtered columns without the part that a start explains, and that start."""
        pulses = np.eye(len(rows), self.order)
        both = scipy.signal.lfilter(self.memory, poles, np.hstack([pulses, rows]), axis=0)
        free, rest = np.split(np.clip(np.nan_to_num(both), -1e60, 1e60), [self.order], axis=1)
        starts = least_squares(free, rest)
        return rest - free @ starts, starts

    def errors(self, theta: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Those of each record's run, and its start."""
        poles = self._poles(theta)
        found = [
            self._filtered(poles, (y - regressors(u, y, self.order) @ theta)[:, None])
            for u, y in self.records
        ]
        return [error[:, 0] for error, _ in found], np.array([start[:, 0] for _, start in found])

    def run(self, theta: np.ndarray, known: int) -> np.ndarray:
        """The error of the first record's run, from the start that its first `known` samples show."""
        (u, y), n = self.records[0], self.order
        rows = np.column_stack([np.eye(len(y), n), np.empty(len(y))])
        den, num = np.append(1.0, theta[:n]), np.append(0.0, theta[n:-1])
        rows[:, n] = (
            np.convolve(y, den)[: len(y)]
            - np.convolve(u, num)[: len(y)]
            - theta[-1] * (np.arange(len(y)) > 0)
        )
        both = np.clip(
            np.nan_to_num(scipy.signal.lfilter(self.memory, self._poles(theta), rows, axis=0)), -1e60, 1e60
        )
        return both[:, n] - both[:, :n] @ least_squares(both[:known, :n], both[:known, n])

    def _step(self, theta: np.ndarray, errors: Sequence[np.ndarray] | None) -> np.ndarray:
        """By Gauss and Newton or, without `errors`, by Steiglitz and McBride."""
        poles, blocks = stable(self._poles(theta)), []
        for index, (u, y) in enumerate(self.records):
            error = 0 * y if errors is None else errors[index]
            own = regressors(
                u + scipy.signal.lfilter(self.action, self.memory, error)[:-1], y - error, self.order
            )
            blocks.append(
                self._filtered(poles, np.column_stack([own, y - regressors(u, y, self.order) @ theta]))[0]
            )
        whole = np.vstack(blocks)
        return least_squares(whole[:, :-1], whole[:, -1])

    def refined(self, theta: np.ndarray, steps: int = 12) -> np.ndarray:
        def tried(theta: np.ndarray) -> tuple[float, np.ndarray, list[np.ndarray]]:
            errors = self.errors(theta)[0]
            return rms(np.concatenate(errors)), theta, errors

        seen = [tried(theta)]
        for _ in range(1 + steps // 3):
            seen.append(tried(theta := theta + self._step(theta, None)))
        best = min(seen, key=lambda entry: entry[0])
        for _ in range(steps if best[0] < 1e3 else 0):
            size, theta, errors = best
            step = self._step(theta, errors)
            attempts = (tried(theta + step / 3**shrink) for shrink in range(4))
            best = next((attempt for attempt in attempts if attempt[0] < size), best)
            if best[0] > 0.999 * size:
                break
        return best[1]

    def estimate(self, theta: np.ndarray) -> Estimate:
        (errors, starts), n = self.errors(theta), self.order
        den, num = np.append(1.0, theta[:n]), theta[n:-1]
        quality = rated(den, num, self.delay, np.concatenate(errors), self.first, len(theta) + starts.size)
        runs = [
            Record(u + scipy.signal.lfilter(self.action, self.memory, error)[:-1], y - error)
            for (u, y), error in zip(self.records, errors, strict=True)
        ]
        return Estimate(den, num, float(theta[-1]), starts, self.delay, False, quality, runs)


def polished(model: Estimate, records: Sequence[Record], controller: Matrices | None) -> Estimate:
    """The nearest model of least simulation error on these records."""
    equation = Equation(records, model.order, model.delay, controller)
    return equation.estimate(equation.refined(np.concatenate([model.den[1:], model.num, [model.offset]])))


def in_closed_loop(
    records: Sequence[Record], order: int, delay: int, controller: Matrices, steps: int = 12
) -> Estimate:
    equation = Equation(records, order, delay, controller)
    return equation.estimate(equation.refined(one_step(records, order, delay)[0], steps))


def arx_estimates(
    records: Sequence[Record], orders: Sequence[int], delays: Sequence[int], controller: Matrices | None
) -> list[Estimate]:
    """For each order, the models with the shortest delay, and with the one that predicts best."""
    part = [Record(u[:3999], y[:4000]) for u, y in records[:20]]
    found, shortest = [], min(len(y) for _, y in records)
    for order in orders:
        skip = order + max(delays)
        if order > shortest // 3 or 4 * order > sum(len(y) - skip for _, y in records) or skip >= shortest:
            continue
        best = min(delays, key=lambda delay: rms(one_step(part, order, delay, skip)[1]))
        for delay in {min(delays), best}:
            found.append(
                Equation(records, order, delay, controller).estimate(one_step(records, order, delay)[0])
            )
    return [model for model in found if model.misfit.rms < 1e3]
