"""Fit a mass with viscous and dry friction: an integrating plant, whose position no network can hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jilc.fitting.data.paths import Paths, aligned, latest, soonest
from jilc.fitting.data.records import Record, rms
from jilc.fitting.least_squares import least_squares
from jilc.fitting.models.general import Layout, Params
from jilc.fitting.nonlinear.simulated import Data, Simulated
from jilc.fitting.nonlinear.solver import Solution, begin, solve
from jilc.fitting.shapes import Matrix

_LIKELY = 0.5
"""The share of the input that the balance of forces may leave unexplained, for a mass to be worth a try."""


class _Guess(NamedTuple):
    left: float
    paths: Paths
    params: Params
    starts: Matrix

    @property
    def delay(self) -> int:
        return soonest(self.paths)


class MassObjective(Simulated):
    def __init__(self, data: Data, paths: Paths, params: Params, starts: Matrix) -> None:
        super().__init__(data, Layout(2, mass=True, paths=len(paths)), paths)
        push = abs(params["push"][0])
        widths = {"push": push, "viscous": push / params["pace"], "dry": 1, "load": 1, "grip": 2, "x0": 1}
        for name, width in widths.items():
            self._unknowns(name, width)
        self._around(params | {"x0": starts.mean(axis=0)}, starts)


def fit_mass(data: Data, timings: Sequence[Paths], rng: np.random.Generator, insist: bool) -> Solution | None:
    """None if the records do not look like those of a mass, unless the user does `insist`."""
    longest = min(len(y) for _, y in data.records) - max(map(latest, timings))
    spans = [span for span in (1, 2, 4, 8, 16, 32, 64, 128) if span == 1 or 12 * span < longest]
    table = [[_balanced(data.records, paths, span) for paths in timings] for span in spans]
    ranked = sorted((guess for row in table for guess in row), key=lambda guess: guess.left)
    if not np.isfinite(ranked[0].left) or (ranked[0].left > _LIKELY and not insist):
        return None

    def started(guess: _Guess, grip: float) -> Solution:
        objective = MassObjective(data, guess.paths, guess.params | {"grip": grip}, guess.starts)
        return begin(objective, objective.initial(rng))

    def at(delay: int) -> Solution:
        guesses = [guess for guess in ranked if guess.delay == delay and np.isfinite(guess.left)][:3]
        firsts = [min((started(guess, grip) for guess in guesses), key=_error) for grip in (3.0, 5.5)]
        return min((solve(first, 5) for first in firsts), key=_error)

    best, first = ranked[0].delay, min(map(soonest, timings))
    near = {guess.delay for guess in ranked if np.isfinite(guess.left)} & {first, best - 1, best, best + 1}
    found = {delay: at(delay) for delay in sorted(near)}
    # A dead time that is not there hides the true input gain, so it must earn its place.
    return solve(found[min(found, key=lambda delay: found[delay].misfit.white * 1.01**delay)], 10)


def _error(solution: Solution) -> float:
    return solution.misfit.rms


def _balanced(records: Sequence[Record], paths: Paths, span: int) -> _Guess:
    """Regress the driving input on acceleration, velocity, direction and the other inputs.

    All are averaged over `span` samples each way.
    """
    window, rows, starts = np.bartlett(2 * span + 1)[1:-1] / span, [], []
    for u, y in aligned(records, paths):
        velocity = (y[2:] - y[:-2]) / 2
        direction = np.sign(scipy.signal.convolve(velocity, window, "same"))
        parts = np.column_stack(
            [np.diff(y, 2), velocity, direction, np.ones(len(velocity)), (u[1:] + u[:-1]) / 2]
        )
        rows.append(scipy.signal.fftconvolve(parts, window[:, None], "valid", axes=0))
        starts.append((y[0], np.polyfit(np.arange(span + 2), y[: span + 2], 2)[1]))
    motion, forces = np.split(np.vstack(rows), [4], axis=1)
    effects = least_squares(np.hstack([motion[:, 1:], forces]), motion[:, 0])[3:] * forces.std(axis=0)
    turn = np.argsort(-np.abs(effects), kind="stable")
    paths, force = tuple(paths[i] for i in turn), forces[:, turn[0]]
    known = np.hstack([motion, forces[:, turn[1:]]])
    inertia, viscous, dry, offset, *others = found = least_squares(known, force)
    left, pace = rms(force - known @ found) / (force.std() or 1), rms(motion[:, 1])
    if not inertia or not pace:
        return _Guess(np.inf, paths, {}, np.empty(0))
    params = {
        "push": np.append(1, np.negative(others)) / inertia,
        "viscous": float(np.clip(viscous / inertia, 1e-6, 3)),
        "dry": max(abs(dry), 1e-3),
    }
    return _Guess(left, paths, params | {"load": -offset, "pace": pace}, np.array(starts) / [[1, pace]])
