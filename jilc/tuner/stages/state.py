"""The values that the stages of a search take and return."""

import copy
import dataclasses
from collections.abc import Generator
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jilc.tuner.stages.box import Box


class Fitness(NamedTuple):
    """Candidates sort by this: first by how far they break the limits, and then by score."""

    excess: float
    score: float


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    fitness: Fitness
    box: Box
    point: np.ndarray
    stage: str


class Step(NamedTuple):
    """A step of the search: the runs simulated so far, and the score on that step's realizations."""

    runs: int
    stage: str
    score: float
    feasible: bool


class State(NamedTuple):
    """Where a search stands.

    Attributes:
        planned, spent: the budget, in candidates.
        margins: how far the search stays inside each limit, in logarithms.
        last_trial: up to which trial it checks them.
        finalists: the candidates to select from. An interruption adds the `latest`.
    """

    key: PRNGKeyArray
    rng: np.random.Generator
    planned: float
    margins: np.ndarray
    last_trial: int
    method: str
    reason: str
    keys_drawn: int = 0
    spent: float = 0.0
    runs: int = 0
    history: tuple[Step, ...] = ()
    finalists: tuple[Candidate, ...] = ()
    latest: Candidate | None = None

    def next_key(self) -> tuple[Self, PRNGKeyArray]:
        """The key of realizations that the search has not met yet."""
        drawn = self.keys_drawn + 1
        return self._replace(keys_drawn=drawn), jax.random.fold_in(self.key, drawn)

    def next_rng(self) -> tuple[Self, np.random.Generator]:
        """The new state's own generator, so that drawing from it leaves this state as it is."""
        rng = copy.deepcopy(self.rng)
        return self._replace(rng=rng), rng

    def with_finalists(self, *candidates: Candidate) -> Self:
        return self._replace(finalists=tuple(dict.fromkeys((*self.finalists, *candidates))))


Stage = Generator[tuple[State, str], None, State]
"""A stage yields each new state with a line of progress, and returns the last. Ctrl-C keeps that state."""


def record(state: State, best: Candidate) -> Stage:
    excess, score = best.fitness
    step = Step(state.runs, best.stage, score, excess == 0)
    state = state._replace(history=(*state.history, step), latest=best)
    yield state, f"{best.stage}: {score:.3g}" + ("" if excess == 0 else " (outside the limits)")
    return state
