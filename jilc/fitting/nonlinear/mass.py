"""Fit a mass with viscous and dry friction: an integrating plant, whose position no network can hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jilc.fitting.data.records import Record, aligned, rms
from jilc.fitting.linear.estimate import least_squares
from jilc.fitting.models.general import MASS, Params
from jilc.fitting.nonlinear.simulated import Data, Simulated
from jilc.fitting.nonlinear.solver import Solution, begin, solve

_LIKELY = 0.5
"""The share of the input that the balance of forces may leave unexplained, for a mass to be worth a try."""


class _Guess(NamedTuple):
    left: float
    delay: int
    params: Params
    starts: np.ndarray


class MassObjective(Simulated):
    def __init__(self, data: Data, delay: int, params: Params, starts: np.ndarray) -> None:
        super().__init__(data, MASS, delay)
        force = abs(params["push"]) / params["pace"]
        for name, width in {
            "push": abs(params["push"]),
            "viscous": force,
            "dry": 1,
            "load": 1,
            "grip": 2,
            "x0": 1,
        }.items():
            self._unknowns(name, width)
        self._around(params | {"x0": starts.mean(axis=0)}, starts)


def fit_mass(data: Data, delays: Sequence[int], rng: np.random.Generator, insist: bool) -> Solution | None:
    """None if the records do not look like those of a mass, unless the user does `insist`."""
    longest = min(len(y) for _, y in data.records) - max(delays)
    spans = [span for span in (1, 2, 4, 8, 16, 32, 64, 128) if span == 1 or 12 * span < longest]
    table = [[_balanced(data.records, delay, span) for delay in delays] for span in spans]
    ranked = sorted((guess for row in table for guess in row), key=lambda guess: guess.left)
    if not np.isfinite(ranked[0].left) or (ranked[0].left > _LIKELY and not insist):
        return None

    def started(guess: _Guess, grip: float) -> Solution:
        objective = MassObjective(data, guess.delay, guess.params | {"grip": grip}, guess.starts)
        return begin(objective, objective.initial(rng))

    def at(delay: int) -> Solution:
        guesses = [guess for guess in ranked if guess.delay == delay and np.isfinite(guess.left)][:3]
        firsts = [min((started(guess, grip) for guess in guesses), key=_error) for grip in (3.0, 5.5)]
        return min((solve(first, 5) for first in firsts), key=_error)

    best = ranked[0].delay
    near = {guess.delay for guess in ranked if np.isfinite(guess.left)} & {
        min(delays),
        best - 1,
        best,
        best + 1,
    }
    found = {delay: at(delay) for delay in sorted(near)}
    # A dead time that is not there hides the true input gain, so it must earn its place.
    return solve(found[min(found, key=lambda delay: found[delay].misfit.white * 1.01**delay)], 10)


def _error(solution: Solution) -> float:
    return solution.misfit.rms


def _balanced(records: Sequence[Record], delay: int, span: int) -> _Guess:
    """Regress the input on acceleration, velocity and direction, averaged over `span` samples each way."""
    window, rows, starts = np.bartlett(2 * span + 1)[1:-1] / span, [], []

    def smooth(signal: np.ndarray) -> np.ndarray:
        return scipy.signal.convolve(signal, window, "valid")

    for u, y in aligned(records, delay):
        velocity = (y[2:] - y[:-2]) / 2
        direction = np.sign(scipy.signal.convolve(velocity, window, "same"))
        parts = (np.diff(y, 2), velocity, direction, np.ones(len(velocity)), (u[1:] + u[:-1]) / 2)
        rows.append(np.column_stack([smooth(part) for part in parts]))
        starts.append((y[0], np.polyfit(np.arange(span + 2), y[: span + 2], 2)[1]))
    whole = np.vstack(rows)
    inertia, viscous, dry, offset = found = least_squares(whole[:, :-1], whole[:, -1])
    left, pace = rms(whole[:, -1] - whole[:, :-1] @ found) / (whole[:, -1].std() or 1), rms(whole[:, 1])
    if not inertia or not pace:
        return _Guess(np.inf, delay, {}, np.empty(0))
    params = {
        "push": 1 / inertia,
        "viscous": float(np.clip(viscous / inertia, 1e-6, 3)),
        "dry": max(abs(dry), 1e-3),
    }
    return _Guess(left, delay, params | {"load": -offset, "pace": pace}, np.array(starts) / [[1, pace]])
