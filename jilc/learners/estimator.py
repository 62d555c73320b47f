"""The paper's estimator of the lifted plant (step S2), shared by the laws that use it."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc import layout
from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError
from jilc.learners.annealing import AnnealingLearner
from jilc.learners.base import Signal, lifted, over_time
from jilc.learners.block_estimator import BlockEstimator, Blocks
from jilc.learners.spaces.estimator import diagonal_of
from jilc.numerics import band, triangle
from jilc.plants.channels import MOST


class Estimate(NamedTuple):
    """θ̂, and the trial that the next one is compared with."""

    below: Any
    diagonal: Signal
    u: Signal
    e: Signal
    started: Array


class Plan(NamedTuple):
    """The input that a law asked for, and the effect that it expects from θ̂ below the diagonal."""

    u: Signal
    effect: Signal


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

    def _check_blocks(self, horizon: int) -> None:
        theta0, (p, m), steps = self.theta0, self._axes.counts, (horizon, horizon - (self.delay or 0))
        self._check_by_input(horizon, "mu1", "mu2", "epsilon", "theta_max")
        if not (theta0.shape in [(), (p, m), *((n, p, n, m) for n in steps)] or theta0.shape[1:] == (p, m)):
            raise InputError(
                f"theta0 has shape {theta0.shape}, but the task has {self._axes.channels}. Give a matrix of "
                f"gains [{p}, {m}], an impulse response [samples, {p}, {m}], or a lifted matrix [T, {p}, T, "
                f"{m}]."
            )
        if np.shape(self.coupling) not in ((), (p, m)):
            raise InputError(
                f"coupling must be [outputs, inputs], {[p, m]}, but has shape {self.coupling.shape}."
            )
        if is_traced(self):
            return
        if np.max(self.epsilon) > 1:
            raise InputError("On several axes, epsilon is a share of theta0, so at most 1. Lower it.")
        with jax.core.eval_context():
            blocks = np.asarray(BlockEstimator(self, steps[1]).first_diagonal(), float)[..., 0]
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

    def carried(self, old: Any, new: Any) -> Any:
        """The estimate is of the plant, and so holds for any reference. Both states keep it in blocks."""
        return new._replace(estimate=self._estimator_of(new).carried(old.estimate, new.estimate))

    def _estimator_of(self, state: Any) -> BlockEstimator:
        return BlockEstimator(self, len(state.estimate.u) + min(*self._axes.lags.outputs, 0))

    @property
    def _in_blocks(self) -> bool:
        """Otherwise it runs the paper's own case, which is quicker."""
        return self.axes is not None or self._view is not None

    @property
    def uses_model(self) -> bool:
        if self.theta0.ndim == 3:
            paths = self.theta0.reshape(len(self.theta0), -1).T
            return any(len(set(path[path != 0][1:].tolist())) > 1 for path in paths)
        if self.theta0.ndim == 2 and self.axes is not None:
            return False
        if self.theta0.ndim > 1:
            return True
        later = self.theta0.reshape(-1)[1:]
        return bool(np.any(later != later[:1]))

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        if self.axes is not None:
            return self._check_blocks(horizon)
        self._check_one_axis()
        self._check_by_input(horizon, "mu1", "mu2", "epsilon", "theta_max")
        self._check_lengths(horizon, theta0=self.theta0.shape)

    def gain_estimate(self, state: Any) -> Signal | None:
        if isinstance(state.estimate, Blocks):
            return (
                None
                if self.axes
                else jnp.abs(state.estimate.diagonal).reshape(-1, *state.estimate.batch.shape)
            )
        return jnp.abs(state.estimate.diagonal)

    def estimate(self, state: Any) -> Float[Array, "N N *batch"]:
        if isinstance(state.estimate, Blocks):
            theta = self._estimator_of(state).in_plant_units(state.estimate)
            return theta.reshape(
                *theta.shape[: 4 if self.axes else 3 : 1 if self.axes else 2], *state.estimate.batch.shape
            )
        below, diagonal = state.estimate[:2]
        return self._storage(len(diagonal)).to_matrix(below, diagonal)

    def _kept(self, size: int) -> int:
        """How many inputs each row of the estimate keeps, its diagonal included."""
        return size

    def _storage(self, size: int) -> Any:
        return triangle if self._kept(size) >= size else band

    def _first_estimate(self, u0: Signal) -> Estimate:
        diagonal = jnp.broadcast_to(self._guarded(over_time(diagonal_of(self.theta0), u0)), u0.shape)
        if self._storage(size := len(u0)) is band:
            below: Any = band.from_response(self.theta0, size, self._kept(size) - 1, u0.shape[1:])
        else:
            below = triangle.from_matrix(lifted(self.theta0, size), u0.shape[1:])
        return Estimate(below, diagonal, u0, jnp.zeros_like(u0), jnp.array(False))

    def _next_estimate(self, old: Estimate, u: Signal, e: Signal, plan: Plan | None = None) -> Estimate:
        """eq15. It starts at k = 2, when there are two trials to compare."""
        mu1, mu2 = over_time(self.mu1, u), over_time(self.mu2, u)
        keep = jnp.where(old.started, mu1 / (mu1 + mu2), 1)
        du, dy = jnp.where(old.started, u - old.u, 0), old.e - e
        storage = self._storage(len(u))
        if plan is None or layout.is_wide() or storage is band:
            effect = storage.multiply(old.below, du)
        else:  # Unless a limit or a filter has changed the input, this saves a pass over the triangle.
            as_planned = _running_sum(jnp.abs(jax.lax.stop_gradient(u - plan.u)))[-1] == 0
            effect = triangle.multiply_unless(as_planned, plan.effect, old.below, du)
        predicted = effect + old.diagonal * du
        if storage is band:
            energy = du**2 + jnp.sum(band.earlier(du**2, self._kept(len(u)) - 1), axis=1)
        else:
            energy = _running_sum(du**2)
        surprise = (dy - keep * predicted) / (mu1 + mu2 + energy)
        below = storage.rank_one_update(old.below, keep, surprise, du)
        return Estimate(below, self._guarded(keep * old.diagonal + surprise * du), u, e, jnp.array(True))

    def _guarded(self, diagonal: Signal) -> Signal:
        """The reset of eq010, then the cap. Both act on the size, so that either sign of gain works."""
        initial, cap = over_time(diagonal_of(self.theta0), diagonal), over_time(self.theta_max, diagonal)
        sign = jnp.sign(initial)
        size = jnp.where(sign * diagonal < over_time(self.epsilon, diagonal), sign * initial, sign * diagonal)
        return sign * jnp.where(size > cap, cap, size)


def _running_sum(x: Signal) -> Signal:
    if layout.is_wide():
        return jnp.cumsum(x, axis=0)
    # On a CPU, cumsum is a tree of padded reductions, and several times slower than this loop.
    return jax.lax.scan(lambda total, row: (total + row, total + row), jnp.zeros_like(x[0]), x)[1]
