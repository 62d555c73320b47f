"""The paper's estimator of the lifted plant (step S2), shared by the laws that use it."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc import layout
from jilc.checks import Value, is_traced
from jilc.errors import InputError
from jilc.learners import band, triangle
from jilc.learners.annealing import AnnealingLearner
from jilc.learners.base import Signal, lifted, over_time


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
    """A law that estimates the lifted plant from the differences between trials."""

    not_free_by_default: ClassVar[tuple[str, ...]] = ("epsilon", "theta0")

    def __check_init__(self) -> None:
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

    @property
    def uses_model(self) -> bool:
        if self.theta0.ndim == 2:
            return True
        later = self.theta0.reshape(-1)[1:]
        return bool(np.any(later != later[:1]))

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        names = ("mu1", "mu2", "epsilon", "theta0", "theta_max")
        self._check_lengths(horizon, **{name: getattr(self, name).shape for name in names})

    def gain_estimate(self, state: Any) -> Signal:
        return jnp.abs(state.estimate.diagonal)

    def estimate(self, state: Any) -> Float[Array, "N N *batch"]:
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


def diagonal_of(theta0: Value) -> Value:
    """The initial estimate of the input gain: one number, or one for each step."""
    return theta0.diagonal() if theta0.ndim == 2 else theta0.reshape(-1)[0]


def _running_sum(x: Signal) -> Signal:
    if layout.is_wide():
        return jnp.cumsum(x, axis=0)
    # On a CPU, cumsum is a tree of padded reductions, and several times slower than this loop.
    return jax.lax.scan(lambda total, row: (total + row, total + row), jnp.zeros_like(x[0]), x)[1]
