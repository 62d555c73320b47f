"""The estimate of the lifted plant: how it is laid out, begun, checked and read.

The estimator itself is in `laws/adaptive.py`.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError
from jilc.learners.base import AnnealingLearner, check_parameters, lengths
from jilc.learners.released import report
from jilc.learners.task import Task, held, shifted
from jilc.numerics import band, triangle
from jilc.numerics.shapes import Blocks, Signal
from jilc.numerics.small_matrices import diagonal_of
from jilc.plants.channels import MOST


class Estimate(NamedTuple):
    """θ̂, and the trial that the next one is compared with. `measured` marks its known errors."""

    below: Any
    diagonal: Blocks
    u: Signal
    e: Signal
    measured: Bool[Array, "#S #outputs #runs"]


class Steps:
    """A trial counted in the steps of `Lags`, in which every input shows at once. The estimate is kept so.

    Where all axes have the same delay, the steps are the aligned samples.

    Attributes:
        count: S, the number of steps.
        width: how many earlier inputs each row of the estimate keeps.
        storage: the module, `triangle` or `band`, that holds those.
    """

    def __init__(self, task: Task, kept: int | None = None) -> None:
        self.task, self.lags = task, task.axes.lags
        self.count = task.size - min(*self.lags.outputs, 0)
        self.width = min(kept or self.count, self.count) - 1
        self.storage: Any = triangle if self.width + 1 == self.count else band

    def of_inputs(self, u: Signal) -> Signal:
        return shifted(u, np.negative(self.lags.inputs), self.count)

    def of_errors(self, e: Shaped[Array, "N outputs runs"]) -> Shaped[Array, "S outputs runs"]:
        return shifted(e, self.lags.outputs, self.count)

    def aligned(self, du: Signal) -> Signal:
        """Undo `of_inputs`."""
        return shifted(du, self.lags.inputs, self.task.size)

    def measured(self) -> Bool[Array, "#S #outputs #runs"]:
        shape, measured = (self.task.size, len(self.lags.outputs), 1), self.task.measured
        if measured is None and not any(self.lags.outputs):
            return jnp.ones((1, 1, 1), bool)
        return self.of_errors(jnp.ones(shape, bool) & (True if measured is None else measured[:, None]))

    def weights(self) -> Float[Array, "S outputs #runs"]:
        """Of the errors that were measured. The largest is 1, so that a weight only ever shortens a step."""
        weights = self.task.weights / self.task.weights.max()
        return self.of_errors(jnp.asarray(weights)[..., None]) * self.measured()

    def movable(self) -> Float[Array, "S inputs 1"]:
        return self.of_inputs(jnp.ones((self.task.size, len(self.lags.inputs), 1)))

    def by_input(self, value: Value) -> Float[Array, "S inputs 1"]:
        return self.task.by_input(value, self.count)[..., None]

    def shared(self, value: Value) -> Float[Array, "S 1 1"]:
        """What all channels share: one number, or one for each sample."""
        return held(jnp.reshape(value, (-1, 1, 1)), self.count)

    def blocks(
        self, theta0: Value, rows: Int[Array | np.ndarray, "#a #b"], columns: Int[Array | np.ndarray, "#a #b"]
    ) -> Float[Array, "a b outputs inputs 1"]:
        """An initial estimate in any of its forms, at these steps and between the scaled signals."""
        axes, theta0, size = self.task.axes, jnp.asarray(theta0), self.task.size
        (p, m), (rows, columns) = axes.counts, (x[..., None, None] for x in (rows, columns))
        i, j = np.arange(p)[None, None, :, None], np.arange(m)[None, None, None]
        later, sooner = rows + np.take(self.lags.outputs, i), columns - np.take(self.lags.inputs, j)
        times = self._time_axes(theta0)
        if theta0.ndim == 0:
            entries = theta0 * jnp.eye(p, m)[None, None]
        elif times == 0:
            entries = axes.scaled(theta0)[None, None]
        elif times == 1:
            lag, response = later - sooner, theta0.reshape(-1, p, m)
            entries = axes.scaled(
                response.at[lag, i, j].get(mode="fill", fill_value=0, wrap_negative_indices=False)
            )
        else:  # Past an end of the trial, the blocks on that diagonal stay as they were.
            past = jnp.maximum(later - size + 1, 0) + jnp.minimum(sooner, 0)
            t, s = (jnp.clip(x - past, 0, size - 1) for x in (later, sooner))
            lifted = theta0.reshape(len(theta0), p, -1, m)
            entries = axes.scaled(jnp.where(later >= sooner, lifted[t, i, s, j], 0))
        return jnp.where((rows >= columns) & (columns >= 0), entries, 0)[..., None]

    def diagonal(self, theta0: Value) -> Float[Array, "S outputs inputs 1"]:
        """Only a lifted matrix has blocks there that change with the step."""
        steps = np.arange(self.count if self._time_axes(theta0) == 2 else 1)[:, None]
        return held(self.blocks(theta0, steps, steps)[:, 0], self.count)

    def _time_axes(self, theta0: Value) -> int:
        channels = self.task.axes.channels
        return jnp.ndim(theta0) - len((*channels.y_shape, *channels.u_shape))

    def in_plant_units(self, matrix: Array) -> Float[Array, "N outputs N inputs runs"]:
        """An estimate [S, S, outputs, inputs, runs], between the aligned signals as `linearise` has it."""
        by_output = shifted(jnp.swapaxes(matrix, 1, 2), np.negative(self.lags.outputs), self.task.size)
        by_input = jnp.moveaxis(
            shifted(jnp.moveaxis(by_output, (2, 3), (0, 1)), self.lags.inputs, self.task.size), (0, 1), (2, 3)
        )
        inputs, outputs = self.task.axes.scales
        return by_input * (outputs[:, None] / inputs[None])[None, :, None, :, None]


class Cap:
    """The attribute `theta_max`, which stays infinite when an optimiser rebuilds the learner.

    Weight decay takes a share of infinity from infinity, and that is NaN. The law reads a traced NaN as no
    cap too. A NaN that is typed, and so no JAX array, is still refused.
    """

    def __get__(self, learner: Any, law: type) -> Value:
        return np.inf if learner is None else vars(learner)["theta_max"]

    def __set__(self, learner: Any, cap: Any) -> None:
        at_hand = isinstance(cap, jax.Array) and not (is_traced(cap) or cap.is_deleted())
        if at_hand and cap.is_fully_addressable and (lost := np.isnan(np.asarray(cap))).any():
            cap = jax.device_put(np.where(lost, np.inf, np.asarray(cap)).astype(cap.dtype))
        vars(learner)["theta_max"] = cap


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
        ys, us = channels.y_shape, channels.u_shape
        forms = [(), (*ys, *us), *((n, *ys, *us) for n in steps), *((n, *ys, n, *us) for n in steps)]
        longer = theta0.ndim == 1 and len(theta0) > horizon and not channels.several
        if theta0.shape not in forms and theta0.shape[1:] != channels.counts and not longer:
            raise InputError(
                f"theta0 has shape {theta0.shape}, but the trial has T = {horizon} steps, with {channels}. "
                f"Give the gains {list(forms[1]) or 'as a number'}, an impulse response {list(forms[2])}, or "
                f"a lifted matrix {list(forms[4])}."
            )
        if channels.several:  # ε is then a share of theta0. The paper's is a size.
            self._check_blocks(steps[1])
        else:
            self._check_one_axis()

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
        theta0, channels = self.theta0, self._axes.channels
        if theta0.ndim == 1:
            return bool(np.any(theta0[1:] != theta0[1:2]))
        if theta0.ndim == 3:
            paths = theta0.reshape(len(theta0), -1).T
            return any(len(set(path[path != 0][1:].tolist())) > 1 for path in paths)
        return theta0.ndim > len((*channels.y_shape, *channels.u_shape))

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
