"""Fit one output's row of `LinearPaths`: its order, the delay from each input, and the coefficients.

The Steiglitz-McBride iteration finds the poles, and Gauss-Newton steps on the simulation error finish them.
Whatever a record's start leaves behind is projected out, so no record need begin at rest.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jilc.fitting.data.records import Record, rms
from jilc.fitting.linear.estimate import least_squares
from jilc.fitting.validation.residuals import ROUND_OFF, Misfit, misfit, ranked

MOST_ORDER, LONGEST_DELAY = 8, 60
_ROUNDS = 6
_GROWTH = 5.0
"""The log of how far a model's mode may grow within a record."""

Delays = tuple[int | None, ...]
"""For each input. None is no path."""


class Row(NamedTuple):
    """`weights` holds each path's numerator in turn, and then the constant."""

    den: np.ndarray
    weights: np.ndarray
    delays: Delays
    quality: Misfit

    @property
    def order(self) -> int:
        return len(self.den) - 1

    @property
    def states(self) -> int:
        return self.order + max(filter(None, self.delays), default=0)

    @property
    def size(self) -> int:
        return self.order + len(self.weights)

    def numerators(self) -> np.ndarray:
        """[states, inputs], with the zeros of the delays."""
        b, own = np.zeros((self.states, len(self.delays))), iter(self.weights[:-1].reshape(-1, self.order))
        for j, delay in enumerate(self.delays):
            if delay is not None:
                b[delay : delay + self.order, j] = next(own)
        return b


class Search:
    """On records with one output, in units of their spread.

    Errors are differenced so many times, against drift.
    """

    def __init__(self, records: Sequence[Record], differences: int = 0) -> None:
        self.records, self._emphasis = (
            records,
            np.poly(np.ones(differences)).reshape(-1) if differences else np.ones(1),
        )
        self._first = np.concatenate([np.arange(len(y)) == 0 for _, y in records])
        self._shortest, self._longest = (end(len(y) for _, y in records) for end in (min, max))
        self.estimate = functools.cache(self._estimate)

    def best(self, order: int | None, delays: Delays | None) -> Row:
        inputs = self.records[0].u.shape[1]
        most = int(np.clip(min(len(self._first) // (6 * (inputs + 1)), self._shortest // 4), 1, MOST_ORDER))
        found: list[Row] = []
        for n in [order] if order else range(1, most + 1):
            start = _best(found).delays if found else (0,) * inputs
            found.append(
                self.polished(
                    self.estimate(n, delays) if delays else self._located(n, start, wide=len(found) < 3)
                )
            )
            best = _best(found)
            if best.quality.rms < ROUND_OFF or n >= best.order + 3:
                break
        # Delays that only a higher order has revealed may serve a lower one too.
        lower = (
            []
            if order or delays
            else [self.polished(self._located(n, best.delays, False)) for n in range(1, best.order)]
        )
        return _best([*found, *lower])

    def _located(self, order: int, delays: Delays, wide: bool) -> Row:
        """Move one path's delay at a time, for as long as that helps."""
        longest, best = min(LONGEST_DELAY, self._shortest // 4), self.estimate(order, delays)
        for _ in range(8):
            before = best
            for j in range(len(delays)):
                now, tried = best.delays[j] or 0, []
                if wide:  # With the poles held, each delay takes one regression.
                    tried = [
                        self.rated(best.den, (*best.delays[:j], late, *best.delays[j + 1 :]))
                        for late in range(longest + 1)
                    ]
                places = [
                    None,
                    0,
                    *range(max(now - 2, 0), min(now + 2, longest) + 1),
                    *([_best(tried).delays[j]] if tried else []),
                ]
                others = [(*best.delays[:j], late, *best.delays[j + 1 :]) for late in places]
                best = _best([best, *(self.estimate(order, each) for each in others if set(each) != {None})])
            if best is before:
                break
        return best

    def _estimate(self, order: int, delays: Delays) -> Row:
        # A low-pass is a better first filter than none where the log is oversampled.
        den, found = np.poly(np.full(order, 0.5)), []
        for _ in range(_ROUNDS):
            columns, y = self._columns(den, delays, [y for _, y in self.records])
            den = self._bounded(np.append(1, -least_squares(columns, y)[-order:]))
            found.append(den)
            if len(found) > 1 and np.abs(found[-1] - found[-2]).max() < 1e-9:
                break
        return self.rated(den, delays)

    def rated(self, den: np.ndarray, delays: Delays, weights: np.ndarray | None = None) -> Row:
        """With the best numerators for these poles, unless they are given."""
        columns, y = self._columns(den, delays)
        weights = least_squares(columns, y) if weights is None else weights
        size = (
            len(den)
            - 1
            + len(weights)
            + len(self.records) * (len(den) - 1 + max(filter(None, delays), default=0))
        )
        return Row(
            den,
            weights,
            delays,
            misfit(y - columns @ weights, self._first, size, (len(den) + len(weights)) * np.log(len(y)) / 2),
        )

    def polished(self, row: Row) -> Row:
        for _ in range(10):
            step = least_squares(*self._linearised(row))[-row.order :]
            tried = (
                self.rated(self._bounded(row.den - share * np.append(0, step)), row.delays)
                for share in (1, 0.3, 0.05)
            )
            better = next((each for each in tried if each.quality.rms < 0.9999 * row.quality.rms), None)
            if better is None:
                break
            row = better
        return row

    def drawn(self, row: Row, count: int, rng: np.random.Generator) -> list[Row]:
        """Plausible rows, from the Gaussian that the fit's curvature gives. One that misfits is drawn in."""
        slopes, found = self._linearised(row)[0], []
        for _ in range(count):
            step = (
                least_squares(slopes, rng.normal(size=len(slopes)))
                * row.quality.rms
                * self._memory(row) ** 0.5
            )
            tried = (
                self.rated(
                    self._bounded(row.den - share * np.append(0, step[-row.order :])),
                    row.delays,
                    row.weights + share * step[: -row.order],
                )
                for share in (1, 0.5, 0.2, 0.05)
            )
            found.append(next((each for each in tried if each.quality.rms < 2 * row.quality.rms), row))
        return found

    @staticmethod
    def _memory(row: Row) -> float:
        return row.quality.memory * (1 + row.quality.colour) / (1 - row.quality.colour)

    def _linearised(self, row: Row) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the free run in the weights and in -den, and its error."""
        runs = [forced(row, u) + transients(row, len(y)) @ start_of(row, u, y) for u, y in self.records]
        columns, y = self._columns(row.den, row.delays)
        return self._columns(row.den, row.delays, runs)[0], y - columns @ row.weights

    def _columns(
        self, den: np.ndarray, delays: Delays, outputs: Sequence[np.ndarray] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The regressors behind 1/den, and the target.

        With `outputs`, their lags follow, and the target is filtered too.
        """
        order, blocks = len(den) - 1, []
        for index, (u, y) in enumerate(self.records):
            own = [np.append(u[:, j], 0) for j, late in enumerate(delays) if late is not None]
            signals = np.column_stack(
                [*own, np.ones(len(y)), y if outputs is None else outputs[index], np.eye(1, len(y))[0]]
            )
            *inputs, ones, level, impulse = scipy.signal.lfilter(self._emphasis, den, signals, axis=0).T
            lates = [late for late in delays if late is not None]
            parts = [
                *(_lags(x, 1 + late, order) for x, late in zip(inputs, lates, strict=True)),
                _lags(ones, 1, 1),
            ]
            target = (
                [scipy.signal.lfilter(self._emphasis, 1, y)[:, None]]
                if outputs is None
                else [_lags(level, 1, order), level[:, None]]
            )
            block, basis = (
                np.hstack([*parts, *target]),
                np.linalg.qr(_lags(impulse, 0, order + max(lates)))[0],
            )
            blocks.append(block - basis @ (basis.T @ block))
        whole = np.vstack(blocks)
        return whole[:, :-1], whole[:, -1]

    def _bounded(self, den: np.ndarray) -> np.ndarray:
        """An integrator may stay. A pole that would overflow the records is mirrored inwards."""
        poles = np.roots(np.nan_to_num(den))
        wild = np.abs(poles) > np.exp(_GROWTH / self._longest)
        return (
            np.poly(np.where(wild, poles / np.where(wild, np.abs(poles) ** 2, 1), poles)).real
            if wild.any()
            else den
        )


def forced(row: Row, u: np.ndarray) -> np.ndarray:
    """y(0..T) from zero states."""
    b, padded = row.numerators(), np.vstack([u, u[-1:]])
    drive = sum(np.convolve(padded[:, j], np.append(0, b[:, j]))[: len(padded)] for j in range(u.shape[1]))
    return scipy.signal.lfilter([1.0], row.den, drive + row.weights[-1] * (np.arange(len(padded)) > 0))


def transients(row: Row, size: int) -> np.ndarray:
    """What each state at t = 0 adds to y, [size, states]."""
    return _lags(scipy.signal.lfilter([1.0], row.den, np.eye(1, size)[0]), 0, row.states)


def start_of(row: Row, u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The states at t = 0 that best explain the samples y."""
    return least_squares(transients(row, len(y)), y - forced(row, u)[: len(y)])


def _lags(signal: np.ndarray, first: int, count: int) -> np.ndarray:
    padded = np.concatenate([np.zeros(first + count - 1), signal])
    return np.lib.stride_tricks.sliding_window_view(padded, count)[: len(signal), ::-1]


def _best(rows: Sequence[Row]) -> Row:
    finite = [row for row in rows if np.isfinite(rms(row.weights) + row.quality.rms)] or list(rows)
    return ranked(finite, lambda row: row.quality, lambda row: row.size / 4)[0]
