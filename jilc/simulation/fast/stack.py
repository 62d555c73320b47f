"""Tasks of one shape, stacked, so that one compiled program runs them all.

Each realization has a task. Where it can, a block holds the runs of different tasks side by side, so that
they fill the vector units as the realizations of one task do.
"""

import copy
from collections.abc import Hashable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jilc.checks import in_working_precision
from jilc.learners.alignment import reads_the_reference
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Realization
from jilc.simulation.fast.batch import Job, by_realization, evaluate
from jilc.simulation.trials import run_trials

Fields = dict[str, PyTree]
"""The fields of a job that belong to a task: its `problem`, its `disturbance` and any others."""


def shape_of(task: Fields) -> Hashable:
    leaves, structure = jax.tree.flatten(task)
    return structure, tuple(map(np.shape, leaves))


class Stack(eqx.Module):
    """What differs between tasks that have one `shape_of`.

    Attributes:
        varied: with a row for each task in the leaves that differ, and None in the others.
        mixes: whether a block may hold several tasks. It may not if the law would see a difference.
    """

    varied: Fields
    mixes: bool = eqx.field(static=True)

    @classmethod
    def of(cls, tasks: Sequence[Fields], learner: Learner) -> Self:
        def stacked(*leaves: Array) -> np.ndarray | None:
            return None if all(np.array_equal(leaf, leaves[0]) for leaf in leaves) else np.stack(leaves)

        varied = jax.tree.map(stacked, *tasks)
        problem, horizon = varied["problem"], tasks[0]["problem"].horizon
        seen = jax.tree.leaves((problem.weights, problem.limits, problem.feedback)) or (
            problem.reference is not None and reads_the_reference(learner, horizon)
        )
        return cls(varied, not seen)

    def rows(self, tasks: Array) -> Fields:
        return jax.tree.map(lambda leaf: leaf[tasks], self.varied)

    def evaluate(
        self,
        job: Job,
        points: np.ndarray,
        key: PRNGKeyArray,
        tasks: Int[np.ndarray, " samples"],
        *,
        trials: int,
        lanes: int,
        first: int,
    ) -> PyTree:
        """As `evaluate` does, with a task for each realization. `job` has any of the tasks' fields."""
        if not jax.tree.leaves(self.varied):
            return evaluate(job, points, key, len(tasks), trials=trials, lanes=lanes, first=first)
        parts = (
            [np.arange(len(tasks))] if self.mixes else [np.flatnonzero(tasks == i) for i in np.unique(tasks)]
        )
        order = np.concatenate([np.resize(part, -(-len(part) // lanes) * lanes) for part in parts])
        work, layout = _OnTasks(job, self, lanes), {"trials": trials, "lanes": lanes, "first": first}
        found = evaluate(job, points, key, len(order), **layout, work=work, labels=tasks[order])
        places = np.unique(order, return_index=True)[1]
        return jax.tree.map(lambda leaf: leaf[:, places], found)


class _OnTasks(eqx.Module):
    """A job whose point is followed by the task of each lane."""

    job: Job
    stack: Stack
    lanes: int = eqx.field(static=True)

    def draw(self, point: Array, keys: PRNGKeyArray, trials: int) -> Realization:
        point, tasks = self._split(point)

        def one(task: Array, key: PRNGKeyArray) -> Realization:
            return self._on(task).draw(point, key[None], trials)

        return one(tasks[0], keys[0]) if self.lanes == 1 else jax.vmap(one, out_axes=-1)(tasks, keys)

    def block(self, point: Array, drawn: Realization) -> PyTree:
        point, tasks = self._split(point)
        if self.lanes == 1 or not self.stack.mixes:
            return self._on(tasks[0]).block(point, drawn)
        (problem, learner, _), varied = in_working_precision(self.job.at(point)), self.stack.rows(tasks)
        runs = run_trials(problem, learner, drawn, last_trial=self.job.last_trial, varied=varied["problem"])
        return by_realization(lambda run, task: self._on(task).measure(learner, run), runs, tasks)

    def _split(self, point: Array) -> tuple[Array, Array]:
        return point[: -self.lanes], point[-self.lanes :].astype(jnp.int32)

    def _on(self, task: Array) -> Job:
        job = copy.copy(self.job)
        for name, own in self.stack.rows(task).items():
            object.__setattr__(job, name, eqx.combine(own, getattr(job, name)))
        return job
