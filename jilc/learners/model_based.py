"""Laws that carry a lifted model G of the plant: y(1..T) ≈ G·u(0..T-1)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError
from jilc.learners.annealing import AnnealingLearner
from jilc.learners.base import Signal, apply_matrix, lifted, over_time


class _ModelLearner(AnnealingLearner):
    model: Value = parameter("model", (1, 2))

    linear: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if len(set(self.model.shape)) > 1:
            raise InputError(f"A matrix model must be [T, T], but has shape {self.model.shape}.")
        if not is_traced(self.model) and not self.model.any():
            raise InputError("model is all zeros, so nothing can be learned from it. See jilc.linearise.")

    @property
    def uses_model(self) -> bool:
        return True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        if len(self.model) != horizon:
            raise InputError(
                f"model has shape {self.model.shape}, but the trial has T = {horizon} steps. Give "
                f"{horizon} samples of the impulse response, from y(1) on, or a square matrix of that size."
            )

    def _aligned_model(self, size: int) -> Float[Array, "N N"]:
        delay = self.delay or 0
        return lifted(self.model, size + delay)[delay:, :size]


class Gains(NamedTuple):
    on_error: Float[Array, "N N"]
    on_input: Float[Array, "N N"]


class Changing(NamedTuple):
    """The state of a law whose gains change with the trial: Gᵀ, and GᵀG if it needs that."""

    adjoint: Float[Array, "N N"]
    updates: Any
    normal: Float[Array, "N N"] | None = None


class NormOptimalILC(_ModelLearner):
    """A law for plants with a good model G. Each step minimises |e - GΔu|² + lam·|Δu|² + rho·|u|².

    Args:
        model: G, as an impulse response [T] that starts at y(1), or a matrix [T, T]. It includes the
            zeros of any delay. `jilc.linearise(problem)` gives one.
        lam: the price of changing the input. Scalar or [T].
        rho: the price of the input itself. It buys robustness with a residual error. Scalar or [T].
        anneal: factors on lam, as for `AdaptiveILC`. Each update then solves an N-by-N system.

    Examples:
        >>> learner = jilc.NormOptimalILC(jilc.linearise(jilc.examples.servo()), lam=0.05)
    """

    lam: Value = parameter("lam", (0, 1), "positive")
    rho: Value = parameter("rho", (0, 1), "non-negative", default=0.0)

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, lam=self.lam.shape, rho=self.rho.shape)

    def init(self, u0: Signal) -> Gains | Changing:
        G = self._aligned_model(len(u0))
        normal = apply_matrix(G.T, G)
        if self.anneal is not None:
            return Changing(G.T, self._first_count(), normal)
        factor = self._factored(normal, 1.0, u0)
        return Gains(
            jax.scipy.linalg.cho_solve(factor, G.T),
            jax.scipy.linalg.cho_solve(factor, jnp.diag(over_time(self.rho, u0).reshape(-1))),
        )

    def update(self, state: Gains | Changing, u: Signal, e: Signal) -> tuple[Gains | Changing, Signal]:
        if isinstance(state, Gains):
            return state, u + apply_matrix(state.on_error, e) - apply_matrix(state.on_input, u)
        updates, slowing = self._slowing(state.updates, u)
        pull = apply_matrix(state.adjoint, e) - over_time(self.rho, u) * u
        du = jax.scipy.linalg.cho_solve(self._factored(state.normal, slowing, u), pull.reshape(len(u), -1))
        return state._replace(updates=updates), u + du.reshape(u.shape)

    def cost(self, horizon: int) -> float:
        return float(horizon**2) if self.anneal is None else 3.0 * horizon**2 + horizon**3 / 16

    def _factored(self, normal: Value, slowing: Value, like: Signal) -> tuple[Array, bool]:
        price = slowing * over_time(self.lam, like) + over_time(self.rho, like)
        return jax.scipy.linalg.cho_factor(normal + jnp.diag(price.reshape(-1)))


class GradientILC(_ModelLearner):
    """Gradient descent on |e|², with a model G: Δu = gain·Gᵀe. The error never rises if gain < 2/|G|².

    Args:
        model: as for `NormOptimalILC`.
        gain: the step size. Scalar or [T].
        anneal: factors that divide the gain in later trials, shaped as for `AdaptiveILC`.

    Examples:
        >>> learner = jilc.GradientILC(jilc.linearise(jilc.examples.servo()), gain=1.0)
    """

    gain: Value = parameter("gain", (0, 1), "positive")

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, gain=self.gain.shape)

    def init(self, u0: Signal) -> Changing:
        return Changing(self._aligned_model(len(u0)).T, self._first_count())

    def update(self, state: Changing, u: Signal, e: Signal) -> tuple[Changing, Signal]:
        updates, slowing = self._slowing(state.updates, u)
        step = over_time(self.gain, u) / slowing * apply_matrix(state.adjoint, e)
        return state._replace(updates=updates), u + step
