"""Evaluate candidates: simulate them on the fast path, and count what that costs."""

import functools

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jilc import resources
from jilc.checks import Value, in_working_precision
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Uncertainty, as_key, is_random
from jilc.simulation.fast.batch import Job, busy_devices, choose_lanes, evaluate
from jilc.simulation.problem import Problem
from jilc.tuner.budget import Budget
from jilc.tuner.goal import Goal, Metrics
from jilc.tuner.request import Request
from jilc.tuner.stages.box import Box
from jilc.tuner.stages.jobs import CandidatesJob, GradientJob, MetricsJob, gradient_size
from jilc.tuner.stages.state import Candidate, Fitness, State

# A study folds in indices from zero, so with these the tuner never meets a study's realizations.
_SEARCH, _SELECTION = 2**32 - 1, 2**32 - 2
_GRADIENT_COST = 5
_SLIGHT = 1e-3
_SINGLE_LANE_COST = 2
_AT_ONCE = 64
"""The most candidates that are run in one call."""


class Evaluator:
    """Runs one law on one task. The search, the selection and the validation have their own realizations."""

    def __init__(self, request: Request, box: Box, budget: Budget) -> None:
        self.request, self.budget, self.goal = request, budget, request.goal_for(box.start)
        self.trials, self.last_trial = request.trials, request.last_trial
        self.random, self._start, self._shapes = is_random(request.disturbance), box.start, box.varying()
        self._varying, key = tuple(self._shapes), as_key(request.options.seed)
        self.search_key, later = jax.random.fold_in(key, _SEARCH), jax.random.fold_in(key, _SELECTION)
        self._selection_key, self.validation_key = (jax.random.fold_in(later, part) for part in (0, 1))
        self._shortfalls: dict[bytes, float] = {}
        self.for_selection = functools.cache(self._for_selection)
        # Fewer realizations than this in one call would leave the vector units idle.
        self.fewest_samples = budget.samples // 2 if budget.samples >= 16 else budget.samples
        self._lanes = functools.cache(self._choose_lanes)
        # Drawing the look-ahead every time saves a compilation. A sampler may depend on the count of trials.
        in_advance = request.options.look_ahead <= 4 and getattr(request.disturbance, "sampler", None) is None
        self._drawn = self.last_trial if in_advance else self.trials
        for trials in (self.trials, self.last_trial):
            self._lanes(trials)  # Refuses a job past the memory limit now, not later.

    def samples(self, repeats: int = 1) -> int:
        return self.budget.samples * (repeats if self.random else 1)

    def fitness(
        self, state: State, box: Box, points: np.ndarray, key: PRNGKeyArray, repeats: int = 1
    ) -> tuple[State, list[Fitness]]:
        """Run candidates on the same realizations: the usual number, `repeats` times over."""
        state, found = self.measured(state, box, points, key, self.samples(repeats))
        return state, self.judged(state, found, box, points)

    def measured(
        self, state: State, box: Box, points: np.ndarray, key: PRNGKeyArray, samples: int, first: int = 0
    ) -> tuple[State, tuple[Metrics, Metrics]]:
        """The metrics of the trials that are scored, and of those in which the search checks the limits."""
        longer, vectors = state.last_trial > self.trials, self._vectors(box, points)
        scored = self._run(box.start, vectors, key, samples, self.trials, first)
        limited = self._run(box.start, vectors, key, samples, state.last_trial, first) if longer else scored
        candidates = (
            len(points) * (samples / self.budget.samples) * (1 + longer * state.last_trial / self.trials)
        )
        return self.charged(state, candidates), (scored, limited)

    def judged(
        self, state: State, found: tuple[Metrics, Metrics], box: Box, points: np.ndarray
    ) -> list[Fitness]:
        excess, score = found[1].excess(self.trials, state.margins), self.goal.pooled(found[0].cost)
        if self.request.hurdles and (within := excess == 0).any():
            excess[within] = self.shortfalls(box, points[within])
        return list(map(Fitness, excess.tolist(), score.tolist()))

    def shortfalls(self, box: Box, points: np.ndarray) -> list[float]:
        """From the task's hurdles. They are small, so that missing one ranks before breaking a limit."""
        job, vectors = CandidatesJob(*self._job_for(box.start)), self._vectors(box, points).astype(float)
        for vector in vectors:
            if vector.tobytes() not in self._shortfalls:
                self._shortfalls[vector.tobytes()] = _SLIGHT * self.request.hurdles.shortfall(
                    job.at(vector)[1]
                )
        return [self._shortfalls[vector.tobytes()] for vector in vectors]

    def gradients(
        self, state: State, box: Box, point: np.ndarray, key: PRNGKeyArray, samples: int
    ) -> tuple[State, Metrics, np.ndarray]:
        """Each realization's exact gradient: of its cost or, if it breaks a limit, of the excess."""
        resources.require_memory(self.gradient_size(), f"The gradient of {self.trials} trials")
        job = GradientJob(*self._job_for(box.start), state.margins)
        found = evaluate(job, self._vectors(box, point[None]), key, samples, trials=self.trials, lanes=1)
        metrics, slopes = _first(found)
        slopes = np.asarray(_pulled_back(box, point, slopes, self._varying), float)
        return self.charged(state, self.gradient_cost(samples), samples), metrics, slopes

    def metrics(self, box: Box, points: np.ndarray, key: PRNGKeyArray, samples: int, trials: int) -> Metrics:
        """Its leaves are [points, samples]."""
        return self._run(box.start, self._vectors(box, points), key, samples, trials)

    def _for_selection(self, finalist: Candidate, trials: int) -> Metrics:
        points = finalist.point[None]
        return _first(self.metrics(finalist.box, points, self._selection_key, self.budget.checks, trials))

    def for_validation(self, learner: Learner, trials: int) -> Metrics:
        leaves = jax.tree.leaves(self._shaped(learner))
        vector = np.concatenate([leaves[i].ravel() for i in self._varying])
        return _first(self._run(learner, vector[None], self.validation_key, self.budget.validations, trials))

    def charged(self, state: State, candidates: float, runs: int | None = None) -> State:
        runs = round(candidates * self.budget.samples) if runs is None else runs
        return state._replace(spent=state.spent + candidates, runs=state.runs + runs)

    def gradient_cost(self, samples: int) -> float:
        """In candidates."""
        narrow = _SINGLE_LANE_COST if self._lanes(self.trials) > 4 else 1
        return _GRADIENT_COST * narrow * samples / self.budget.samples

    def gradient_size(self) -> float:
        """The bytes that reverse mode needs, on all busy devices together."""
        return gradient_size(self.request.problem, self._start, self.trials) * busy_devices(
            self.budget.samples
        )

    def _choose_lanes(self, trials: int) -> int:
        job = Job(self.request.problem, self._start, self.request.disturbance)
        return choose_lanes(job, trials, self.fewest_samples, _AT_ONCE)

    def _job_for(self, like: Learner) -> tuple[Problem, Learner, Uncertainty, Goal, tuple[int, ...]]:
        return self.request.problem, self._shaped(like), self.request.disturbance, self.goal, self._varying

    def _run(
        self, like: Learner, vectors: Value, key: PRNGKeyArray, samples: int, trials: int, first: int = 0
    ) -> Metrics:
        job, drawn = MetricsJob(*self._job_for(like), self.trials, np.int32(trials)), max(trials, self._drawn)
        lanes = self._lanes(drawn)
        found = evaluate(job, vectors.astype(float), key, samples, trials=drawn, lanes=lanes, first=first)
        return found._replace(rms_error=found.rms_error[..., : trials + 1])

    def _shaped(self, learner: Learner) -> Learner:
        """`learner`, with a constant repeated in time wherever the search gives a value for each step."""
        leaves, structure = jax.tree.flatten(learner)
        for i in self._varying:
            if np.ndim(leaves[i]) < len(self._shapes[i]):
                leaves[i] = np.broadcast_to(leaves[i][..., None], self._shapes[i])
        return jax.tree.unflatten(structure, leaves)

    def _vectors(self, box: Box, points: np.ndarray) -> np.ndarray:
        return box.vectors(points, self._varying)


def _first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)


@functools.partial(jax.jit, static_argnames="varying")
def _pulled_back(box: Box, point: Array, slopes: Array, varying: tuple[int, ...]) -> Array:
    box, point = in_working_precision((box, point))
    return jax.vmap(jax.vjp(lambda point: box.vector(point, varying), point)[1])(slopes)[0]
