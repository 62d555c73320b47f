"""What the laws that estimate the lifted plant share: their parameters' checks, and the estimate as a value.

The estimator itself is in `laws/adaptive.py`.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError
from jilc.learners.adapter import report
from jilc.learners.base import AnnealingLearner, check_parameters, lengths
from jilc.learners.spaces.estimator import diagonal_of
from jilc.learners.steps import Steps
from jilc.learners.task import Task
from jilc.numerics.shapes import Blocks, Signal
from jilc.plants.channels import MOST


class Estimate(NamedTuple):
    """θ̂, and the trial that the next one is compared with. `measured` marks its known errors."""

    below: Any
    diagonal: Blocks
    u: Signal
    e: Signal
    measured: Bool[Array, "S outputs #runs"]


class _EstimatorAttributes:
    # Declared outside the dataclass, so that each law orders its own arguments.
    mu1: Value
    mu2: Value
    epsilon: Value
    theta0: Value
    theta_max: Value


class EstimatingLearner(AnnealingLearner, _EstimatorAttributes):
    """A law that estimates the lifted plant from the differences between trials.

    Attributes:
        coupling: on several axes, how readily the estimate of each path changes, [outputs, inputs]. It
            divides μ₁ and μ₂. Zero keeps a path at theta0, as for axes that do not couple. None is ones.
    """

    coupling: Value = parameter(
        "coupling", (2,), "non-negative", optional=True, default=None, kw_only=True, metadata={"since": 4}
    )

    couples: ClassVar[bool] = True
    weighs: ClassVar[bool] = True
    not_free_by_default: ClassVar[tuple[str, ...]] = ("epsilon", "theta0")

    def __check_init__(self) -> None:
        if not is_traced(self.theta0) and not self.theta0.any():
            raise InputError(
                "theta0 is all zeros, but its diagonal estimates the input gain, so it must be non-zero. "
                "Give it the sign and the rough size of that gain."
            )
        # Until the learner meets its task, a small matrix may be one of gains.
        one_axis = self.theta0.ndim == 1 or (self.theta0.ndim == 2 and len(self.theta0) > MOST)
        if one_axis or (self.theta0.ndim == 0 and self.axes is None and self.coupling is None):
            self._check_one_axis()

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        check_parameters(self, horizon, "lam", "mu1", "mu2", "epsilon", "theta_max")
        channels, theta0, steps = self._axes.channels, self.theta0, lengths(self, horizon)
        if not channels.several:  # The paper's ε is a size. On several axes it is a share of theta0.
            self._check_one_axis()
        ys, us = channels.y_shape, channels.u_shape
        forms = [(), (*ys, *us), *((n, *ys, *us) for n in steps), *((n, *ys, n, *us) for n in steps)]
        if theta0.shape not in forms and theta0.shape[1:] != channels.counts:
            raise InputError(
                f"theta0 has shape {theta0.shape}, but the trial has T = {horizon} steps, with {channels}. "
                f"Give the gains {list(forms[1]) or 'as a number'}, an impulse response {list(forms[2])}, or "
                f"a lifted matrix {list(forms[4])}."
            )
        if channels.several:
            self._check_blocks(steps[1])

    def _check_one_axis(self) -> None:
        if self.theta0.ndim > 2 or self.coupling is not None:
            raise InputError(
                "theta0 or coupling is shaped for several axes, but the task has one. Leave it out."
            )
        if self.theta0.ndim == 2 and self.theta0.shape[0] != self.theta0.shape[1]:
            raise InputError(f"A matrix theta0 must be [T, T], but has shape {self.theta0.shape}.")
        if is_traced(self.theta0, self.epsilon, self.theta_max):
            return
        diagonal = diagonal_of(self.theta0)
        if not (np.all(diagonal > 0) or np.all(diagonal < 0)):
            raise InputError(
                "The diagonal of theta0 estimates the input gain, so it must be non-zero and of one sign: "
                "positive, or negative for a plant with a negative gain. Leave out the zeros of a delay."
            )
        for name, value in (("The diagonal of theta0", np.abs(diagonal)), ("theta_max", self.theta_max)):
            sizes = {np.size(value), np.size(self.epsilon)} - {1}
            if np.any(value < self.epsilon) if len(sizes) < 2 else np.min(value) < np.max(self.epsilon):
                raise InputError(
                    f"{name} must be at least epsilon in size, but {np.min(value):g} is below "
                    f"{np.max(self.epsilon):g}. Lower epsilon."
                )

    def _check_blocks(self, size: int) -> None:
        p, m = self._axes.counts
        if np.shape(self.coupling) not in ((), (p, m)):
            raise InputError(
                f"coupling must be [outputs, inputs], {[p, m]}, but has shape {self.coupling.shape}."
            )
        if is_traced(self):
            return
        if np.max(self.epsilon) > 1:
            raise InputError("On several axes, epsilon is a share of theta0, so at most 1. Lower it.")
        with jax.core.eval_context():
            blocks = np.asarray(_first_diagonal(Task.of(self, size), self.theta0), float)[..., 0]
        for axis in (1, 2) if p <= m else (2, 1):  # So that the units do not decide the rank.
            blocks = blocks / (np.abs(blocks).max(axis=axis, keepdims=True) + 1e-300)
        if np.linalg.matrix_rank(blocks, 1e-7).min() < min(p, m):
            raise InputError(
                "The first block of theta0 estimates the matrix of input gains, so it must have full rank. "
                "Leave out the zeros of the delay that all axes share."
            )

    def implied_inputs(self, outputs: int) -> int | None:
        gains = self.theta0.ndim > 2 or (
            self.theta0.ndim == 2 and len(self.theta0) == outputs and (outputs > 1 or self.theta0.size > 1)
        )
        return self.theta0.shape[-1] if gains else None

    def stretched(self, horizon: int) -> Self:
        """An impulse response as theta0 is cut, or goes on as it ends."""
        if self.theta0.ndim != 1:
            return self
        return self.replace(theta0=self.theta0[np.minimum(np.arange(horizon), len(self.theta0) - 1)])

    @property
    def uses_model(self) -> bool:
        channels = self._axes.channels
        times = self.theta0.ndim - (
            2 if self.theta0.ndim > 2 else len((*channels.y_shape, *channels.u_shape))
        )
        if self.theta0.ndim == 1:
            return bool(np.any(self.theta0[1:] != self.theta0[1:2]))
        if times == 1:
            paths = self.theta0.reshape(len(self.theta0), -1).T
            return any(len(set(path[path != 0][1:].tolist())) > 1 for path in paths)
        return times > 1

    def carried(self, old: Any, new: Any, task: Task) -> Any:
        """The estimate is of the plant, so its rows hold for any reference, as far as both trials reach."""
        (was, before), (now, steps) = ((x.estimate, self._steps_of(x)) for x in (old, new))
        shared = min(steps.count, before.count)

        def entries(rows: Array, columns: Array) -> Array:
            kept = before.storage.entries_of(was.below, rows, columns)
            fresh = steps.storage.entries_of(now.below, rows, columns)
            return jnp.where((rows < shared)[..., None, None, None], kept, fresh)

        below = steps.storage.from_entries(entries, steps.count, steps.width)
        diagonal = now.diagonal.at[:shared].set(was.diagonal[:shared])
        return new._replace(estimate=now._replace(below=below, diagonal=diagonal))

    @report
    def gain_estimate(self, state: Any) -> Float[Array, "N runs"] | None:
        return None if self.axes else jnp.abs(state.estimate.diagonal[:, 0, 0])

    @report
    def estimate(self, state: Any) -> Array:
        steps, channels = self._steps_of(state), self._axes.channels
        theta = steps.in_plant_units(steps.storage.to_matrix(state.estimate.below, state.estimate.diagonal))
        return theta.reshape(len(theta), *channels.y_shape, len(theta), *channels.u_shape, -1)

    def _steps(self, task: Task) -> Steps:
        return Steps(task, getattr(self, "band", None))

    def _steps_of(self, state: Any) -> Steps:
        return self._steps(Task.of(self, len(state.estimate.u) + min(*self._axes.lags.outputs, 0)))


@jax.jit
def _first_diagonal(task: Task, theta0: Value) -> Blocks:
    return Steps(task).diagonal(theta0)
