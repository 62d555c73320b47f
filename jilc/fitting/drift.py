"""A slow change of an output that no input explains. It is found together with a model, and taken out.

A drift is a broken line through the log, with the records end to end. It is zero at the first sample.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jilc.fitting.data.paths import Paths, inputs_of, latest
from jilc.fitting.data.records import Record, Units, alone, are_trials, inputs, size_of
from jilc.fitting.least_squares import least_squares
from jilc.fitting.linear.estimate import best_first
from jilc.fitting.nonlinear.search import Search
from jilc.fitting.patience import hurried
from jilc.fitting.polynomial.regression import Narx, Regression, Rows, as_narx, simplest_first
from jilc.fitting.shapes import Series, Vector
from jilc.fitting.validation.nonlinearity import WHITE
from jilc.fitting.validation.split import Split

_SEGMENTS, _SHORTEST = (1, 2, 4, 8, 16), 40
_PIECES, _PIECE = 20, 1000
"""A longer log is represented by so many pieces, of so many samples."""
_ALIKE = 0.3
"""If a drift could stand for this share of a signal's variance, the two cannot be told apart."""
_SETTLED = 8
"""How many of the model's time constants each straight part of a drift must last."""
_CLEARLY, _NEGLIGIBLE = 0.8, 1e-3


class _Line(NamedTuple):
    """The shapes that a drift may take: straight between the `knots`, and with a step at each of `jumps`."""

    knots: Vector
    jumps: Sequence[int]

    def shapes(self, times: Series) -> Rows:
        hats = (np.interp(times, self.knots, peak) for peak in np.eye(len(self.knots))[1:])
        return np.array([*hats, *(times >= jump for jump in self.jumps)], float)

    def at(self, times: Series, weights: Vector) -> Series:
        levels, steps = np.split(weights, [len(self.knots) - 1])
        jumped = np.append(0.0, np.cumsum(steps))[np.searchsorted(self.jumps, times, "right")]
        return np.interp(times, self.knots, np.append(0.0, levels)) + jumped


class _Log:
    """One output's records, and normalised pieces of them whose times are known."""

    def __init__(self, records: Sequence[Record], units: Units) -> None:
        self.records, self.units, self.size = records, units, size_of(records)
        self.begins = np.cumsum([0, *(len(y) for _, y in records[:-1])]).tolist()
        self.pieces, self._times = [], []
        apart = max(self.size // _PIECES, _PIECE)
        for begin, (u, y) in zip(self.begins, units.normalised(alone(records)), strict=True):
            count = max(len(y) // apart, 1)
            length = len(y) if apart == _PIECE else min(len(y), _PIECE)
            for at in np.unique(np.linspace(0, len(y) - length, count).astype(int)):
                self.pieces.append(Record(u[at : at + length - 1], y[at : at + length]))
                self._times.append(begin + at + np.arange(length))

    def regression(self, order: int, paths: Paths, line: _Line | None) -> Regression:
        times = np.concatenate([each[latest(paths) :] for each in self._times])
        return Regression(self.pieces, order, paths, trends=line and line.shapes(times))

    def refitted(self, model: Narx, line: _Line | None) -> Narx:
        regression = self.regression(model.order, model.paths, line)
        return regression.refined(regression.taken_over(model), 4)

    def lines(self, paths: Paths) -> list[_Line]:
        """From the plainest on, as long as no input, nor its size, changes as slowly as they can."""
        trials, count = are_trials(self.records), len(self.records)
        most = min(self.size // _SHORTEST, count // 2 if trials else self.size)  # What repeats is no drift.
        lines = [
            _Line(np.linspace(0, self.size, n + 1), self.begins[1:] if n >= count and not trials else [])
            for n in _SEGMENTS
            if n <= most
        ]
        u = np.vstack([u for u, _ in self.pieces]).T[inputs_of(paths)]
        times, signals = np.concatenate([each[:-1] for each in self._times]), np.vstack([u, u**2])
        return list(itertools.takewhile(lambda x: _share(signals, x.shapes(times)) < _ALIKE, lines))

    def without(self, line: _Line, model: Narx) -> tuple[list[Record], float]:
        """The records less the drift, and its extent."""
        drift = self.units.y_scale * line.at(np.arange(self.size), model.drift)
        parts = zip(self.records, np.split(drift, self.begins[1:]), strict=True)
        return [Record(u, y - part[:, None]) for (u, y), part in parts], float(np.ptp(drift))


def _share(signals: Rows, shapes: Rows) -> float:
    """The most of any signal's variance that the shapes explain."""
    centred, basis = (x.T - x.mean(axis=1)[None] for x in (signals, shapes))
    explained = basis @ least_squares(basis, centred)
    return float(np.max(np.sum(explained**2, axis=0) / (np.sum(centred**2, axis=0) + 1e-9)))


def without_drift(split: Split, search: Search) -> tuple[Split, float] | None:
    """One output's data less their drift, and how far it went. None if they show none."""
    log = _Log(split.uncut or split.kept, search.whole.units)
    if (found := _drifting(log, search)) is None:
        return None
    line, model = found
    records, extent = log.without(line, model)
    if extent < _NEGLIGIBLE * log.units.y_scale:
        return None
    if split.uncut:
        return split.with_records(records), extent
    checks = [_on_its_own(_Log([record], log.units), line.knots[1], model) for record in split.checks]
    return split._replace(kept=records, checks=checks), extent


def _on_its_own(log: _Log, spacing: float, model: Narx) -> Record:
    """A separate record has a level and a drift of its own. The model is not fitted to it."""
    if min(len(y) for _, y in log.pieces) < latest(model.paths) + _SHORTEST:
        return log.records[0]
    line = _Line(np.linspace(0, log.size, min(round(log.size / spacing), _SEGMENTS[-1]) + 1), [0])
    found = log.regression(model.order, model.paths, line).taken_over(model)
    return (log.without(line, found)[0] if np.isfinite(found.misfit.rms) else log.records)[0]


def _drifting(log: _Log, search: Search) -> tuple[_Line, Narx] | None:
    linear = search.estimates[0]
    if not (lines := log.lines(linear.paths)) or hurried():
        return None
    bent = search.kind != "linear" and linear.misfit.colour > WHITE
    rivals = [as_narx(linear), *(search.polynomials.models[:1] if bent else ())]
    rival = simplest_first([log.refitted(model, None) for model in rivals])[0]
    finest = log.regression(rival.order, rival.paths, lines[-1])
    # A model can also hold a drift as a slow pole.
    slow = max(linear.slowest, finest.linear_part(rival).slowest) > 0.98
    if not slow and _share((finest.y - rival.run)[None], finest.trends) < _ALIKE:
        return None
    while lines and (closest := _beside(log, lines[-1], search, rival, bent)) is None:
        lines.pop()
    if not lines or closest is None:
        return None
    fits = [*((line, log.refitted(closest, line)) for line in lines[:-1]), (lines[-1], closest)]
    line, model = next(pair for pair in fits if pair[1].misfit.rms <= 1.1 * closest.misfit.rms)
    if model.misfit.rms < _CLEARLY * rival.misfit.rms:
        return line, model
    shows = np.ptp(np.append(0, model.drift)) > 3 * model.misfit.rms
    simpler = slow and model.order < rival.order
    behind = model.misfit.rms / rival.misfit.rms
    idle = (
        shows
        and simpler
        and ((len(model.drift) == 1 and behind < 1.1) or (behind < 2 and _respond_alike(log, model, rival)))
    )
    return (line, model) if idle else None


def _respond_alike(log: _Log, model: Narx, rival: Narx) -> bool:
    """If so, the rival's further poles only play back a drift, and no input moves them."""
    responses = []
    for each in (model, rival):
        linear, u = log.regression(each.order, each.paths, None).linear_part(each), inputs(log.pieces)
        moves = zip(linear.paths, linear.num, strict=True)
        parts = (scipy.signal.lfilter(np.pad(b, (delay, 0)), linear.den, u[:, j]) for (j, delay), b in moves)
        responses.append(sum(parts))
    with np.errstate(all="ignore"):
        return bool(np.std(responses[0] - responses[1]) < 0.5 * model.misfit.rms)


def _beside(log: _Log, line: _Line, search: Search, rival: Narx, bent: bool) -> Narx | None:
    """The best model beside such a drift, unless its own response is as slow."""

    def fitted(order: int, paths: Paths, grow: bool) -> Narx:
        alike = [x for x in search.estimates if (x.order, set(x.paths)) == (order, set(paths))]
        return log.regression(order, paths, line).fitted(alike[0] if alike else None, grow=grow)

    def is_apart(model: Narx) -> bool:
        if not np.isfinite(model.misfit.rms):
            return False
        regression = log.regression(model.order, model.paths, line)
        # Behind a slow pole, whatever a model misses adds up and looks like a drift.
        quick = np.abs(1 - np.roots(regression.linear_part(model).den)).min() * line.knots[1] > _SETTLED
        return bool(quick) and _share(model.run[None], regression.trends) < _ALIKE

    best = search.estimates[0]
    orders = sorted({x.order for x in search.estimates if x.order <= best.order})
    own = [(n, best_first([x for x in search.estimates if x.order == n])[0].paths) for n in orders]
    structures = dict.fromkeys([*own, *((n, best.paths) for n in orders)])
    if not (apart := list(filter(is_apart, (fitted(*each, grow=False) for each in structures)))):
        return None
    plain = simplest_first(apart)[0]
    if not bent or plain.misfit.colour < WHITE:
        return plain
    grown = [fitted(n, plain.paths, grow=True) for n in orders if n <= plain.order + 1]
    return simplest_first([plain, *filter(is_apart, [*grown, log.refitted(rival, line)])])[0]
