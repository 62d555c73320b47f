"""Run candidate learners on the fast path.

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
from jilc.simulation.disturbance import Uncertainty, is_random
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.tuner.goal import Goal, Marks
from jilc.tuner.space import Space

_DECODED_AT_ONCE = 16
_AT_ONCE = 64
"""The most candidates that are run in one call."""


class _Marking(Job):
    goal: Goal
    varying: tuple[int, ...] = eqx.field(static=True)

    def at(self, point: Array) -> tuple[Problem, Learner, Uncertainty]:
        leaves, structure = jax.tree.flatten(self.learner)
        for i in self.varying:
            leaves[i], point = point[: leaves[i].size].reshape(leaves[i].shape), point[leaves[i].size :]
        return self.problem, jax.tree.unflatten(structure, leaves), self.disturbance

    def measure(self, learner: Learner, run: Run) -> Marks:
        return self.goal.mark(learner, run)


class _Sloping(_Marking):
    margins: Value

    def block(self, point: Array, keys: PRNGKeyArray, trials: int) -> Any:
        def aim(point: Array) -> tuple[Array, Marks]:
            marks = _Marking.block(self, point, keys, trials)
            excess = jnp.max(marks.strain[0] + self.margins)
            return jnp.where(excess > 0, excess, marks.cost[0]), marks

        slope, marks = jax.grad(aim, has_aux=True)(point)
        return marks, slope[None]


class Bench:
    """Marks for candidates, all under one problem, disturbance and goal. Leaves are [candidates, samples]."""

    def __init__(
        self, problem: Problem, disturbance: Uncertainty, goal: Goal, space: Space, trials: int, samples: int
    ) -> None:
        self.problem, self.disturbance, self.goal, self.trials = problem, disturbance, goal, trials
        self.random, self._varying = is_random(disturbance), space.varying()
        self._shapes = jax.tree.leaves(jax.eval_shape(space.learner, space.origin))
        self._samples, self._start = samples, space.start
        self.lanes(trials)

    def lanes(self, trials: int) -> int:
        return choose_lanes(Job(self.problem, self._start, self.disturbance), trials, self._samples, _AT_ONCE)

    def gradient_size(self) -> float:
        """The bytes that reverse mode needs, on all busy devices together."""
        kept = self.trials + 8 if self.trials < 400 else 4 * self.trials**0.5
        return state_size(self._start, self.problem.horizon) * kept * busy_devices(self._samples)

    def at(self, space: Space, points: np.ndarray, key: PRNGKeyArray, samples: int, trials: int) -> Marks:
        return self._run(space.start, self._vectors(space, points), key, samples, trials)

    def of(self, learner: Learner, key: PRNGKeyArray, samples: int, trials: int) -> Marks:
        """The marks of one learner. Leaves are [samples]."""
        leaves = jax.tree.leaves(self._shaped(learner))
        vector = np.concatenate([leaves[i].ravel() for i in self._varying])
        return jax.tree.map(lambda leaf: leaf[0], self._run(learner, vector[None], key, samples, trials))

    def slopes(
        self, space: Space, point: np.ndarray, key: PRNGKeyArray, samples: int, margins: np.ndarray
    ) -> tuple[Marks, np.ndarray]:
        """Each realization's exact gradient: of its cost or, if it breaks a limit, of the excess."""
        memory.require(self.gradient_size(), f"The gradient of {self.trials} trials")
        job = _Sloping(
            self.problem, self._shaped(space.start), self.disturbance, self.goal, self._varying, margins
        )
        found = evaluate(job, self._vectors(space, point[None]), key, samples, trials=self.trials, lanes=1)
        marks, slopes = jax.tree.map(lambda leaf: leaf[0], found)
        return marks, np.asarray(_pulled_back(space, point, slopes, self._varying), float)

    def _run(self, like: Learner, vectors: np.ndarray, key: PRNGKeyArray, samples: int, trials: int) -> Marks:
        job = _Marking(self.problem, self._shaped(like), self.disturbance, self.goal, self._varying)
        return evaluate(job, vectors.astype(float), key, samples, trials=trials, lanes=self.lanes(trials))

    def _shaped(self, learner: Learner) -> Learner:
        """`learner`, with a constant repeated in time wherever the search gives a value for each step."""
        leaves, structure = jax.tree.flatten(learner)
        for i in self._varying:
            if np.ndim(leaves[i]) < len(self._shapes[i].shape):
                leaves[i] = np.broadcast_to(leaves[i][..., None], self._shapes[i].shape)
        return jax.tree.unflatten(structure, leaves)

    def _vectors(self, space: Space, points: np.ndarray) -> np.ndarray:
        padded = np.resize(points, (-(-len(points) // _DECODED_AT_ONCE), _DECODED_AT_ONCE, points.shape[1]))
        return np.concatenate([_decoded(space, batch, self._varying) for batch in padded])[: len(points)]


def _vector(space: Space, varying: tuple[int, ...], point: Array) -> Array:
    leaves = jax.tree.leaves(space.learner(point))
    return jnp.concatenate([leaves[i].ravel() for i in varying])


@functools.partial(jax.jit, static_argnames="varying")
def _decoded(space: Space, points: Array, varying: tuple[int, ...]) -> Array:
    space, points = in_working_precision((space, points))
    return jax.vmap(functools.partial(_vector, space, varying))(points)


@functools.partial(jax.jit, static_argnames="varying")
def _pulled_back(space: Space, point: Array, slopes: Array, varying: tuple[int, ...]) -> Array:
    space, point = in_working_precision((space, point))
    return jax.vmap(jax.vjp(functools.partial(_vector, space, varying), point)[1])(slopes)[0]
