"""The running state of one tuning: its random keys, what it has spent, and the best that it has seen."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jilc.simulation.batch import Progress
from jilc.tuner.bench import Bench
from jilc.tuner.budget import Budget
from jilc.tuner.goal import Marks
from jilc.tuner.space import Space

RELAPSE = 10.0
"""Past the tuned trials, the typical error may rise to this multiple of what it was, and no further."""

_DIVERGED = 100.0
_GRADIENT_COST = 5
_SINGLE_LANE_COST = 2


class Standing(NamedTuple):
    """Candidates sort by this: first by how far they break the limits, and then by score."""

    excess: float
    score: float


class Candidate(NamedTuple):
    standing: Standing
    space: Space
    point: np.ndarray
    stage: str


class Step(NamedTuple):
    """A step of the search: the runs simulated so far, and the score on that step's realizations."""

    runs: int
    stage: str
    score: float
    feasible: bool


class Ledger:
    def __init__(self, bench: Bench, budget: Budget, key: PRNGKeyArray, progress: Progress | None) -> None:
        self.bench, self.budget, self.progress, self._key = bench, budget, progress, key
        self.rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.spent, self.planned, self.runs, self._draws = 0.0, budget.candidates, 0, 0
        self.history: list[Step] = []
        self.finalists: list[Candidate] = []
        self.latest: Candidate | None = None
        self.horizon = bench.trials
        """How many trials each candidate runs. It is raised when finalists fail the look-ahead."""
        # The worst of a few realizations understates the worst of many, so the search keeps off the limits.
        growth = min(0.1, np.log(bench.goal.growth_limit) / 4)
        self.margins = np.array([growth, 0.02, 0.1]) if bench.random else np.full(3, growth / 10)

    def fresh_key(self) -> PRNGKeyArray:
        self._draws += 1
        return jax.random.fold_in(self._key, self._draws)

    def standings(
        self, space: Space, points: np.ndarray, key: PRNGKeyArray, repeats: int = 1
    ) -> list[Standing]:
        """Run candidates on the same realizations: the usual number, `repeats` times over."""
        repeats = repeats if self.bench.random else 1
        samples, trials = self.budget.samples * repeats, self.bench.trials
        longer = self.bench.at(space, points, key, samples, self.horizon) if self.horizon > trials else None
        marks = self.bench.at(space, points, key, samples, trials)
        self.charge(len(points) * repeats * (1 if longer is None else 1 + self.horizon / trials))
        excess = self.excess(marks if longer is None else longer, self.margins)
        return [
            Standing(*pair)
            for pair in zip(excess.tolist(), self.bench.goal.pooled(marks.cost).tolist(), strict=True)
        ]

    def slopes(
        self, space: Space, point: np.ndarray, key: PRNGKeyArray, samples: int
    ) -> tuple[Marks, np.ndarray]:
        self.charge(self.gradient_cost(samples), samples)
        return self.bench.slopes(space, point, key, samples, self.margins)

    def gradient_cost(self, samples: int) -> float:
        lanes = self.bench.lanes(self.bench.trials)
        return _GRADIENT_COST * (_SINGLE_LANE_COST if lanes > 4 else 1) * samples / self.budget.samples

    def charge(self, candidates: float, runs: int | None = None) -> None:
        self.spent += candidates
        self.runs += round(candidates * self.budget.samples) if runs is None else runs

    def excess(self, marks: Marks, margins: np.ndarray | float = 0.0) -> np.ndarray:
        """How far the worst realization breaks the limits; zero if none does."""
        worst = np.minimum((marks.strain + margins).max(axis=(-2, -1)), _DIVERGED)
        lost = np.isinf(marks.rms_error).mean(axis=(-2, -1))
        return np.maximum(np.maximum(worst + lost, self.relapse(marks)), 0)

    def relapse(self, marks: Marks) -> np.ndarray:
        """The log of how far the error rises after the tuned trials, over what is allowed."""
        rms = np.nan_to_num(marks.rms_error, posinf=1e30).astype(float)
        negligible = np.finfo(marks.rms_error.dtype).eps ** 0.4 * rms[..., 0] + 1e-300
        rise = (rms[..., -1] + negligible) / (rms[..., self.bench.trials] + negligible)
        return np.minimum(np.mean(np.log(rise), axis=-1) - np.log(RELAPSE), _DIVERGED)

    def note(self, candidate: Candidate) -> None:
        """Record where the search stands. It is what an interruption keeps."""
        self.latest, (excess, score) = candidate, candidate.standing
        self.history.append(Step(self.runs, candidate.stage, score, excess == 0))
        self.report(f"{candidate.stage}: {score:.3g}" + ("" if excess == 0 else " (outside the limits)"))

    def report(self, text: str) -> None:
        if self.progress is not None:
            self.progress(min(0.95 * self.spent / self.planned, 0.95), text)
