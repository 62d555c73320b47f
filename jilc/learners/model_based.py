"""Laws that carry a lifted model G of the plant: y(1..T) ≈ G·u(0..T-1)."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError
from jilc.learners.base import Learner, Signal, apply_matrix, lifted, over_time


class _ModelLearner(Learner):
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


class NormOptimalILC(_ModelLearner):
    """A law for plants with a good model G. Each step minimises |e - GΔu|² + lam·|Δu|² + rho·|u|².

    Args:
        model: G, as an impulse response [T] that starts at y(1), or a matrix [T, T]. It includes the
            zeros of any delay. `jilc.linearise(problem)` gives one.
        lam: the price of changing the input. Scalar or [T].
        rho: the price of the input itself. It buys robustness with a residual error. Scalar or [T].

    Examples:
        >>> learner = jilc.NormOptimalILC(jilc.linearise(jilc.examples.servo()), lam=0.05)
    """

    lam: Value = parameter("lam", (0, 1), "positive")
    rho: Value = parameter("rho", (0, 1), "non-negative", default=0.0)

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, lam=self.lam.shape, rho=self.rho.shape)

    def init(self, u0: Signal) -> Gains:
        G = self._aligned_model(len(u0))
        lam, rho = (jnp.diag(over_time(price, u0).reshape(-1)) for price in (self.lam, self.rho))
        factor = cho_factor(apply_matrix(G.T, G) + lam + rho)
        return Gains(cho_solve(factor, G.T), cho_solve(factor, rho))

    def update(self, state: Gains, u: Signal, e: Signal) -> tuple[Gains, Signal]:
        return state, u + apply_matrix(state.on_error, e) - apply_matrix(state.on_input, u)


class GradientILC(_ModelLearner):
    """Gradient descent on |e|², with a model G: Δu = gain·Gᵀe. The error never rises if gain < 2/|G|².

    Args:
        model: as for `NormOptimalILC`.
        gain: the step size. Scalar or [T].

    Examples:
        >>> learner = jilc.GradientILC(jilc.linearise(jilc.examples.servo()), gain=1.0)
    """

    gain: Value = parameter("gain", (0, 1), "positive")

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, gain=self.gain.shape)

    def init(self, u0: Signal) -> Float[Array, "N N"]:
        return self._aligned_model(len(u0)).T

    def update(self, state: Array, u: Signal, e: Signal) -> tuple[Array, Signal]:
        return state, u + over_time(self.gain, u) * apply_matrix(state, e)
