"""A linear model of one output: den(q)·y = Σ num(q)·u + offset, with a numerator for each path."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jilc.fitting.data.paths import Paths
from jilc.fitting.data.records import Record, rms
from jilc.fitting.least_squares import least_squares
from jilc.fitting.shapes import Mask, Matrix, Polynomial, Series, Signals, Vector
from jilc.fitting.validation.residuals import Misfit, misfit, ranked

_LARGEST_POLE = 1 + 1e-5


class Estimate(NamedTuple):
    """In observer form, whose first state is the output.

    Attributes:
        starts: the initial state of each aligned record.
        lags_only: whether it is a sampled chain of lags without zeros, whose poles fix the shape of num.
        runs: its own input and output on each aligned record, if a controller changes them.
        contrary: whether it starts against its own step response.
    """

    den: Polynomial
    num: Float[np.ndarray, "paths order"]
    offset: float
    starts: Float[np.ndarray, "records order"]
    paths: Paths
    lags_only: bool = False
    runs: Sequence[Record] | None = None
    contrary: bool = False
    misfit: Misfit = Misfit(np.inf, 0.0, np.inf, 1.0, 0, 0.0)

    def rated(self, error: Series, first: Mask, unknowns: int) -> "Estimate":
        """With its misfit, and with the strongest path first."""
        with np.errstate(all="ignore"):
            responses = scipy.signal.lfilter([1.0], self.den, self.num @ np.eye(self.order, 300))
            turn = np.argsort(-np.sum(responses**2, axis=1), kind="stable")
            contrary = against_the_trend(self.num[turn[0], 0], np.cumsum(responses[turn[0]]))
        # A dead time counts for more than a pole: one that is not there hides the true input gain.
        freedom = unknowns + 2.5 * sum(delay > 0 for _, delay in self.paths)
        return self._replace(
            num=self.num[turn],
            paths=tuple(self.paths[i] for i in turn),
            runs=self.runs and [Record(u[:, turn], y) for u, y in self.runs],
            contrary=contrary,
            # Few machines start the wrong way, but noise easily makes a model do so.
            misfit=misfit(error, first, freedom, freedom / 2 * np.log(len(first)) + 6 * contrary),
        )

    def also_waits(self, delay: int) -> bool:
        """Whether it has spent spare zeros on a dead time that is longer than its own."""
        if (spare := delay - self.paths[0].delay) <= 0:
            return False
        with np.errstate(all="ignore"):
            response = np.abs(scipy.signal.lfilter(self.num[0], self.den, np.eye(1, spare + 1)[0]))
        return bool(response[:-1].max() < 0.15 * response[-1])

    @property
    def order(self) -> int:
        return len(self.den) - 1

    @property
    def coefficients(self) -> Vector:
        return np.concatenate([self.den[1:], self.num.ravel(), [self.offset]])

    @property
    def shared(self) -> bool:
        return bool(np.all(self.starts == self.starts[:1]))

    @property
    def slowest(self) -> float:
        """The size of the largest pole."""
        return float(np.abs(np.roots(self.den)).max(initial=0))

    @property
    def lag(self) -> float:
        """The longest time constant, in samples."""
        return float(-1 / np.log(np.clip(self.slowest, 0.4, 0.995)))

    def matrices(self) -> tuple[Matrix, Matrix, Vector]:
        """A, B and c of x(t+1) = A·x + B·u + c."""
        A = np.eye(self.order, k=1)
        A[:, 0] = -self.den[1:]
        return A, self.num.T, self.offset * np.eye(self.order)[0]

    def states(self, u: Signals, start: Vector, y: Series | None = None) -> Float[np.ndarray, "T+1 order"]:
        """`y` is its output, if that is known."""
        drive = np.vstack([start, u @ self.num])
        drive[1:, 0] += self.offset
        if y is None:
            parts = [scipy.signal.lfilter(np.eye(i + 1)[i], self.den, drive[:, i]) for i in range(self.order)]
            y = np.sum(parts, axis=0)
        x = drive - np.outer(np.append(0.0, y[:-1]), self.den[1:])
        for i in reversed(range(self.order - 1)):
            x[1:, i] += x[:-1, i + 1]
        return x


def best_first(estimates: Sequence[Estimate]) -> list[Estimate]:
    return ranked(
        estimates, lambda model: model.misfit, lambda x: x.order + 2 * x.contrary + len(x.paths) / 4
    )


def against_the_trend(gain: float, response: Series) -> bool:
    """Whether a step response that keeps mostly to one side starts towards the other."""
    return bool(-np.sign(gain) * response.mean() > 0.3 * rms(response))


def lagged(signals: Float[np.ndarray, "T *channels"], first: int, count: int) -> Matrix:
    """For each channel in turn, `count` columns that lag it by `first` samples and more."""
    rows, size = signals.T.reshape(-1, len(signals)), len(signals)
    columns = np.zeros((len(rows), count, size))
    for column, lag in enumerate(range(first, min(first + count, size))):
        columns[:, column, lag:] = rows[:, : size - lag]
    return columns.reshape(-1, size).T


def starts_of(transients: Matrix, blocks: Sequence[Matrix]) -> list[Matrix]:
    """For each record's block of columns, the multiples of the `transients` that explain it best."""
    found: dict[int, Matrix] = {}
    for size in set(map(len, blocks)):
        alike = [i for i, block in enumerate(blocks) if len(block) == size]
        together = least_squares(transients[:size], np.hstack([blocks[i] for i in alike]))
        found.update(zip(alike, together.reshape(len(together), len(alike), -1).swapaxes(0, 1), strict=True))
    return [found[i] for i in range(len(blocks))]


def stable(den: Polynomial) -> Polynomial:
    """With its unstable poles mirrored inwards."""
    rest = den.tolist()
    while len(rest) > 1 and abs(ratio := rest[-1] / rest[0]) < 1 - 1e-9:  # Schur and Cohn need no roots.
        rest = [a - ratio * b for a, b in zip(rest[:-1], rest[:0:-1], strict=True)]
    poles = np.roots(np.nan_to_num(den, nan=0, posinf=0, neginf=0)) if len(rest) > 1 else np.zeros(0)
    if np.abs(poles).max(initial=0) <= _LARGEST_POLE:
        return den
    return np.poly(poles / np.maximum(np.abs(poles), 1) ** 2).real


def refined(
    guesses: Sequence[Vector],
    errors: Callable[[Vector], list[Series]],
    direction: Callable[[Vector, list[Series] | None], Vector],
    steps: int,
    allowed: Callable[[Vector], Vector] = lambda theta: theta,
) -> Vector:
    """The coefficients of least simulation error. Each step is a linear regression.

    `direction` takes a step by Steiglitz and McBride, which needs no good guess. Given the `errors` of each
    record's run, it takes one by Gauss and Newton, which ends at the minimum.
    """

    def tried(theta: Vector) -> tuple[float, Vector, list[Series]]:
        left = errors(theta := allowed(theta))
        return rms(np.concatenate(left)), theta, left

    seen = []
    for theta in guesses:
        seen.append(last := tried(theta))
        for _ in range(2 + steps // 3):
            before, last = last[0], tried(last[1] + direction(last[1], None))
            seen.append(last)
            if abs(last[0] - before) < 1e-3 * before:
                break
    best = min(seen, key=lambda entry: entry[0])
    for _ in range(steps if best[0] < 1e3 else 0):
        size, theta, left = best
        step = direction(theta, left)
        attempts = (tried(theta + step / 3**shrink) for shrink in range(4))
        best = next((attempt for attempt in attempts if attempt[0] < size), best)
        if best[0] > 0.9999 * size:
            break
    return best[1]
