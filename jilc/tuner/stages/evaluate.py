"""Evaluate candidates: simulate them on the fast path, and count what that costs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jilc import resources
from jilc.checks import Value, in_working_precision
from jilc.learners.alignment import fingerprint
from jilc.learners.base import Learner
from jilc.simulation.disturbance import as_key
from jilc.simulation.fast.batch import Job, busy_devices, choose_lanes
from jilc.simulation.fast.stack import Fields, Stack, shape_of
from jilc.tuner.budget import Budget
from jilc.tuner.explain.floor import must_fall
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
_APART = 2**24
"""Between the indices of the realizations of tasks that differ in shape."""


class _Group(NamedTuple):
    """The tasks of one shape: their places in the family, the first of them, and how the others differ."""

    places: list[int]
    first: Fields
    stack: Stack

    @classmethod
    def of(cls, places: list[int], tasks: list[Fields], learner: Learner) -> Self:
        code = fingerprint(learner, tasks[0]["problem"].horizon)
        return cls(places, tasks[0] | {"code": code}, Stack.of(tasks, learner))


class Evaluator:
    """Runs one law. The search, the selection and the validation have their own realizations.

    Each realization is of one task. To the search, a family is one more thing that is `random`.
    """

    def __init__(self, request: Request, box: Box, budget: Budget) -> None:
        self.request, self.budget, self.goal = request, budget, request.goal_for(box.start)
        self.trials, self.last_trial = request.trials, request.last_trial
        self.tasks, self.delay = request.tasks, box.start.delay or 0
        self.noisy, self._tuned_on = request.is_noisy, np.array(request.tuned_on)
        self.random, self._start, self._shapes = (
            self.noisy or len(self._tuned_on) > 1,
            box.start,
            box.varying(),
        )
        self._groups, self.has_weights = _grouped(request, box.start), box.has_weights
        self._varying, key = tuple(self._shapes), as_key(request.options.seed)
        self.search_key, later = jax.random.fold_in(key, _SEARCH), jax.random.fold_in(key, _SELECTION)
        self._selection_key, self.validation_key = (jax.random.fold_in(later, part) for part in (0, 1))
        self._shortfalls: dict[bytes, float] = {}
        self.for_selection = functools.cache(self._for_selection)
        # Fewer realizations than this in one call would leave the vector units idle.
        self.fewest_samples = budget.samples // 2 if budget.samples >= 16 else budget.samples
        self._lanes = functools.cache(self._choose_lanes)
        # Drawing the look-ahead every time saves a compilation. A sampler may depend on the count of trials.
        samplers = any(getattr(task.disturbance, "sampler", None) for task in self.tasks)
        in_advance = request.options.look_ahead <= 4 and not samplers
        self._drawn = self.last_trial if in_advance else self.trials
        for trials in (self.trials, self.last_trial):
            self._lanes(trials)  # Refuses a job past the memory limit now, not later.

    def samples(self, repeats: int = 1) -> int:
        return self.distinct(self.budget.samples * repeats)

    def distinct(self, samples: int) -> int:
        """As many of so many realizations as can differ."""
        return samples if self.noisy else min(samples, len(self._tuned_on))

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
        tasks = self._dealt(key, samples, first)
        scored = self._run(box.start, vectors, key, tasks, self.trials, first)
        limited = self._run(box.start, vectors, key, tasks, state.last_trial, first) if longer else scored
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
        job = CandidatesJob(**self._groups[0].first, learner=self._shaped(box.start), varying=self._varying)
        vectors = self._vectors(box, points).astype(float)
        for vector in vectors:
            if vector.tobytes() not in self._shortfalls:
                self._shortfalls[vector.tobytes()] = _SLIGHT * self.request.hurdles.shortfall(
                    job.at(vector)[1]
                )
        return [self._shortfalls[vector.tobytes()] for vector in vectors]

    def gradients(
        self, state: State, box: Box, point: np.ndarray, key: PRNGKeyArray, samples: int
    ) -> tuple[State, Metrics, np.ndarray]:
        """Each realization's exact gradient: of its cost or, if it breaks a limit, of the excess.

        That of a diverged run is of its loss.
        """
        resources.require_memory(self.gradient_size(), f"The gradient of {self.trials} trials")
        job = functools.partial(GradientJob, learner=self._shaped(box.start), margins=state.margins)
        vectors, lanes = self._vectors(box, point[None]), (1,) * len(self._groups)
        found = self._on_tasks(job, vectors, key, self._dealt(key, samples), self.trials, lanes)
        metrics, slopes = _first(found)
        slopes = np.asarray(_pulled_back(box, point, slopes, self._varying), float)
        return self.charged(state, self.gradient_cost(samples), samples), metrics, slopes

    def metrics(self, box: Box, points: np.ndarray, key: PRNGKeyArray, samples: int, trials: int) -> Metrics:
        """Its leaves are [points, samples]."""
        return self._run(box.start, self._vectors(box, points), key, self._dealt(key, samples), trials)

    def _for_selection(self, finalist: Candidate, trials: int) -> Metrics:
        points = finalist.point[None]
        return _first(self.metrics(finalist.box, points, self._selection_key, self.budget.checks, trials))

    def by_task(self, found: Metrics) -> list[Metrics]:
        """Those of `for_selection`, for each task on its own."""
        count = len(self._tuned_on)
        return [jax.tree.map(lambda leaf, i=i: leaf[i::count], found) for i in range(count)]

    def for_validation(self, learner: Learner, trials: int) -> Metrics:
        """Its leaves are [tasks, samples], and include the tasks that are held out."""
        leaves = jax.tree.leaves(self._shaped(learner))
        vector = np.concatenate([leaves[i].ravel() for i in self._varying])
        shape = (len(self.tasks), self.budget.validations // len(self._tuned_on))
        tasks = np.repeat(np.arange(shape[0]), shape[1])
        found = self._run(learner, vector[None], self.validation_key, tasks, trials)
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[2:]), found)

    def charged(self, state: State, candidates: float, runs: int | None = None) -> State:
        runs = round(candidates * self.budget.samples) if runs is None else runs
        return state._replace(spent=state.spent + candidates, runs=state.runs + runs)

    def gradient_cost(self, samples: int) -> float:
        """In candidates."""
        narrow = _SINGLE_LANE_COST if max(self._lanes(self.trials)) > 4 else 1
        return _GRADIENT_COST * narrow * samples / self.budget.samples

    def gradient_size(self) -> float:
        """The bytes that reverse mode needs, on all busy devices together."""
        return gradient_size(self.request.problem, self._start, self.trials) * busy_devices(
            self.budget.samples
        )

    def _choose_lanes(self, trials: int) -> tuple[int, ...]:
        """For each group."""

        def lanes(group: _Group) -> int:
            job = Job(group.first["problem"], self._start, group.first["disturbance"])
            together = len(group.places) if group.stack.mixes else 1
            samples = self.fewest_samples * together // len(self.tasks)
            return choose_lanes(job, trials, samples, _AT_ONCE, together)

        return tuple(map(lanes, self._groups))

    def _dealt(self, key: PRNGKeyArray, samples: int, first: int = 0) -> np.ndarray:
        """The task of each realization. They take turns, in an order that the key draws."""
        order = np.random.default_rng(np.asarray(jax.random.key_data(key))).permutation(self._tuned_on)
        return order[(first + np.arange(samples)) % len(order)]

    def _run(
        self, like: Learner, vectors: Value, key: PRNGKeyArray, tasks: np.ndarray, trials: int, first: int = 0
    ) -> Metrics:
        job = functools.partial(
            MetricsJob, learner=self._shaped(like), tuned=self.trials, until=np.int32(trials)
        )
        drawn = max(trials, self._drawn)
        found = self._on_tasks(job, vectors.astype(float), key, tasks, drawn, self._lanes(drawn), first)
        return found._replace(rms_error=found.rms_error[..., : trials + 1])

    def _on_tasks(
        self,
        job: Callable[..., Job],
        vectors: Value,
        key: PRNGKeyArray,
        tasks: np.ndarray,
        trials: int,
        lanes: tuple[int, ...],
        first: int = 0,
    ) -> PyTree:
        """Each group runs its share of the realizations. Signals are padded with zeros to the longest."""
        parts, places = [], []
        for index, group in enumerate(self._groups):
            if len(own := np.flatnonzero(np.isin(tasks, group.places))):
                layout = {"trials": trials, "lanes": lanes[index], "first": first + index * _APART}
                rows, work = (
                    np.searchsorted(group.places, tasks[own]),
                    job(**group.first, varying=self._varying),
                )
                parts.append(group.stack.evaluate(work, vectors, key, rows, **layout))
                places.append(own)
        if len(self._groups) == 1:
            return parts[0]
        order, longest = (
            np.argsort(np.concatenate(places)),
            max(x.first["problem"].horizon for x in self._groups),
        )
        parts = [x.padded(longest) if isinstance(x, Metrics) else (x[0].padded(longest), x[1]) for x in parts]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, order], *parts)

    def _shaped(self, learner: Learner) -> Learner:
        """`learner`, with a constant repeated in time wherever the search gives a value for each step."""
        leaves, structure = jax.tree.flatten(learner)
        for i in self._varying:
            if np.ndim(leaves[i]) < len(self._shapes[i]):
                leaves[i] = np.broadcast_to(leaves[i][..., None], self._shapes[i])
        return jax.tree.unflatten(structure, leaves)

    def _vectors(self, box: Box, points: np.ndarray) -> np.ndarray:
        return box.vectors(points, self._varying)


def _grouped(request: Request, learner: Learner) -> list[_Group]:
    def goal(task: Request) -> Goal:
        own = task.goal_for(learner)
        return (
            dataclasses.replace(own, must_fall=must_fall(task, learner)) if len(request.tuned_on) > 1 else own
        )

    tasks = [
        {"problem": task.problem, "disturbance": task.disturbance, "goal": goal(task)}
        for task in request.tasks
    ]
    shapes = list(map(shape_of, tasks))
    groups = [[i for i, each in enumerate(shapes) if each == shape] for shape in dict.fromkeys(shapes)]
    return [_Group.of(places, [tasks[i] for i in places], learner) for places in groups]


def _first(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)


@functools.partial(jax.jit, static_argnames="varying")
def _pulled_back(box: Box, point: Array, slopes: Array, varying: tuple[int, ...]) -> Array:
    box, point = in_working_precision((box, point))
    return jax.vmap(jax.vjp(lambda point: box.vector(point, varying), point)[1])(slopes)[0]
