"""The tuner's compiled work: the metrics of candidates, and their gradients.

A candidate reaches the compiled program as one vector: those of its leaves that the search changes. So the
same program serves every start, constants and schedules, the search and the validation.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jilc.checks import Value
from jilc.learners.alignment import state_size
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Realization, Uncertainty
from jilc.simulation.fast.batch import Job
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.tuner.goal import Goal, Metrics

_CURVES = ("rms_error", "max_error", "max_input", "rms_by_output", "max_by_input", "_departure")


class CandidatesJob(Job):
    goal: Goal
    varying: tuple[int, ...] = eqx.field(static=True)

    def at(self, point: Array) -> tuple[Problem, Learner, Uncertainty]:
        leaves, structure = jax.tree.flatten(self.learner)
        for i in self.varying:
            leaves[i], point = point[: leaves[i].size].reshape(leaves[i].shape), point[leaves[i].size :]
        return self.problem, jax.tree.unflatten(structure, leaves), self.disturbance

    def measure(self, learner: Learner, run: Run) -> Metrics:
        return self.goal.measure(learner, run)


class MetricsJob(CandidatesJob):
    """It runs `until` the last `tuned` trial, or until the last one drawn: one program for both."""

    tuned: int = eqx.field(static=True)
    until: Value

    @property
    def last_trial(self) -> Value:
        return self.until

    def measure(self, learner: Learner, run: Run) -> Metrics:
        curves = {name: getattr(run, name) for name in _CURVES}
        cut = dataclasses.replace(run, **jax.tree.map(lambda curve: curve[: self.tuned + 1], curves))
        late = self.goal.measure(learner, run)
        early = self.goal.measure(learner, cut)._replace(rms_error=late.rms_error)
        return jax.tree.map(lambda a, b: jnp.where(self.until == self.tuned, a, b), early, late)


class GradientJob(CandidatesJob):
    margins: Value

    def size(self, trials: int) -> float:
        return super().size(trials) + gradient_size(self.problem, self.learner, trials)

    def measure(self, learner: Learner, run: Run) -> PyTree:
        metrics = self.goal.measure(learner, run)
        excess = jnp.max(metrics.violation + self.margins)
        return jnp.where(run.status.ok, jnp.where(excess > 0, excess, metrics.cost), run.loss), metrics

    def block(self, point: Array, drawn: Realization) -> tuple[Metrics, Float[Array, "1 entries"]]:
        def aim(point: Array) -> tuple[Array, Metrics]:
            aims, metrics = CandidatesJob.block(self, point, drawn)
            return aims[0], metrics

        slope, metrics = jax.grad(aim, has_aux=True)(point)
        return metrics, slope[None]


def gradient_size(problem: Problem, learner: Learner, trials: int) -> float:
    """The bytes that reverse mode keeps for one run."""
    return state_size(learner, problem.horizon) * (trials + 8 if trials < 400 else 4 * trials**0.5)
