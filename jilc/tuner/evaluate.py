"""Evaluate candidates: simulate them on the fast path, and count what that costs.

A candidate reaches the compiled program as one vector: those of its leaves that the search changes. So the
same program serves every start, constants and schedules, the search and the validation.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jilc import memory
from jilc.checks import Value, in_working_precision
from jilc.learners.alignment import state_size
from jilc.learners.base import Learner
from jilc.simulation.batch import Job, busy_devices, choose_lanes, evaluate
from jilc.simulation.disturbance import Uncertainty, as_key, is_random
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.tuner.box import Box
from jilc.tuner.budget import Budget
from jilc.tuner.goal import Goal, Metrics
from jilc.tuner.state import Candidate, Fitness, State
from jilc.tuner.task import Task

# A study folds in indices from zero, so with these the tuner never meets a study's realizations.
_SEARCH, _SELECTION = 2**32 - 1, 2**32 - 2
_GRADIENT_COST = 5
_SINGLE_LANE_COST = 2
_DECODED_AT_ONCE = 16
_AT_ONCE = 64
"""The most candidates that are run in one call."""


class Evaluator:
    """Runs one law on one task. The search, the selection and the validation have their own realizations."""

    def __init__(self, task: Task, box: Box, budget: Budget) -> None:
        self.task, self.budget, self.goal = task, budget, task.goal_for(box.start)
        self.trials, self.last_trial = task.trials, task.options.look_ahead * task.trials
        self.random, self._start, self._varying = is_random(task.disturbance), box.start, box.varying()
        self._shapes = jax.tree.leaves(jax.eval_shape(box.learner, box.origin))
        key = as_key(task.options.seed)
        self.search_key = jax.random.fold_in(key, _SEARCH)
        self._selection_key, self._validation_key = jax.random.split(jax.random.fold_in(key, _SELECTION))
        self.for_selection = functools.cache(self._for_selection)
        for trials in (self.trials, self.last_trial):
            self._lanes(trials)  # Refuses a job past the memory limit now, not later.

    def fitness(
        self, state: State, box: Box, points: np.ndarray, key: PRNGKeyArray, repeats: int = 1
    ) -> tuple[State, list[Fitness]]:
        """Run candidates on the same realizations: the usual number, `repeats` times over."""
        repeats, longer = repeats if self.random else 1, state.last_trial > self.trials
        samples = self.budget.samples * repeats
        scored = self.metrics(box, points, key, samples, self.trials)
        limited = self.metrics(box, points, key, samples, state.last_trial) if longer else scored
        excess, score = limited.excess(self.trials, state.margins), self.goal.pooled(scored.cost)
        state = self.charged(state, len(points) * repeats * (1 + longer * state.last_trial / self.trials))
        return state, list(map(Fitness, excess.tolist(), score.tolist()))

    def gradients(
        self, state: State, box: Box, point: np.ndarray, key: PRNGKeyArray, samples: int
    ) -> tuple[State, Metrics, np.ndarray]:
        """Each realization's exact gradient: of its cost or, if it breaks a limit, of the excess."""
        memory.require(self.gradient_size(), f"The gradient of {self.trials} trials")
        job = _GradientJob(*self._job_for(box.start), state.margins)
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
        return _first(self._run(learner, vector[None], self._validation_key, self.budget.validations, trials))

    def charged(self, state: State, candidates: float, runs: int | None = None) -> State:
        runs = round(candidates * self.budget.samples) if runs is None else runs
        return state._replace(spent=state.spent + candidates, runs=state.runs + runs)

    def gradient_cost(self, samples: int) -> float:
        """In candidates."""
        narrow = _SINGLE_LANE_COST if self._lanes(self.trials) > 4 else 1
        return _GRADIENT_COST * narrow * samples / self.budget.samples

    def gradient_size(self) -> float:
        """The bytes that reverse mode needs, on all busy devices together."""
        kept = self.trials + 8 if self.trials < 400 else 4 * self.trials**0.5
        return state_size(self._start, self.task.problem.horizon) * kept * busy_devices(self.budget.samples)

    def _lanes(self, trials: int) -> int:
        job = Job(self.task.problem, self._start, self.task.disturbance)
        return choose_lanes(job, trials, self.budget.samples, _AT_ONCE)

    def _job_for(self, like: Learner) -> tuple[Problem, Learner, Uncertainty, Goal, tuple[int, ...]]:
        return self.task.problem, self._shaped(like), self.task.disturbance, self.goal, self._varying

    def _run(self, like: Learner, vectors: Value, key: PRNGKeyArray, samples: int, trials: int) -> Metrics:
        job = _MetricsJob(*self._job_for(like))
        return evaluate(job, vectors.astype(float), key, samples, trials=trials, lanes=self._lanes(trials))

    def _shaped(self, learner: Learner) -> Learner:
        """`learner`, with a constant repeated in time wherever the search gives a value for each step."""
        leaves, structure = jax.tree.flatten(learner)
        for i in self._varying:
            if np.ndim(leaves[i]) < len(self._shapes[i].shape):
                leaves[i] = np.broadcast_to(leaves[i][..., None], self._shapes[i].shape)
        return jax.tree.unflatten(structure, leaves)

    def _vectors(self, box: Box, points: np.ndarray) -> np.ndarray:
        padded = np.resize(points, (-(-len(points) // _DECODED_AT_ONCE), _DECODED_AT_ONCE, points.shape[1]))
        return np.concatenate([_decoded(box, batch, self._varying) for batch in padded])[: len(points)]


class _MetricsJob(Job):
    goal: Goal
    varying: tuple[int, ...] = eqx.field(static=True)

    def at(self, point: Array) -> tuple[Problem, Learner, Uncertainty]:
        leaves, structure = jax.tree.flatten(self.learner)
        for i in self.varying:
            leaves[i], point = point[: leaves[i].size].reshape(leaves[i].shape), point[leaves[i].size :]
        return self.problem, jax.tree.unflatten(structure, leaves), self.disturbance

    def measure(self, learner: Learner, run: Run) -> Metrics:
        return self.goal.measure(learner, run)


class _GradientJob(_MetricsJob):
    margins: Value

    def block(self, point: Array, keys: PRNGKeyArray, trials: int) -> Any:
        def aim(point: Array) -> tuple[Array, Metrics]:
            metrics = _MetricsJob.block(self, point, keys, trials)
            excess = jnp.max(metrics.violation[0] + self.margins)
            return jnp.where(excess > 0, excess, metrics.cost[0]), metrics

        slope, metrics = jax.grad(aim, has_aux=True)(point)
        return metrics, slope[None]


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def _vector(box: Box, varying: tuple[int, ...], point: Array) -> Array:
    leaves = jax.tree.leaves(box.learner(point))
    return jnp.concatenate([leaves[i].ravel() for i in varying])


@functools.partial(jax.jit, static_argnames="varying")
def _decoded(box: Box, points: Array, varying: tuple[int, ...]) -> Array:
    box, points = in_working_precision((box, points))
    return jax.vmap(functools.partial(_vector, box, varying))(points)


@functools.partial(jax.jit, static_argnames="varying")
def _pulled_back(box: Box, point: Array, slopes: Array, varying: tuple[int, ...]) -> Array:
    box, point = in_working_precision((box, point))
    return jax.vmap(jax.vjp(functools.partial(_vector, box, varying), point)[1])(slopes)[0]
