"""Laws that carry a lifted model G of the plant: y(1..T) ≈ G·u(0..T-1)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc.checks import Value, parameter
from jilc.learners import riccati
from jilc.learners.base import Signal, apply_matrix, each_run, over_time
from jilc.learners.convolution import filtered, padded, power_of
from jilc.learners.models import ModelLearner, transform_cost

_MOST_ITERATIONS, _USUAL_ITERATIONS = 500, 25


class Gains(NamedTuple):
    on_error: Float[Array, "N N"]
    on_input: Float[Array, "N N"]


class Changing(NamedTuple):
    """The state of a law whose gains change with the trial: Gᵀ, and GᵀG if it needs that."""

    adjoint: Float[Array, "N N"]
    updates: Any
    normal: Float[Array, "N N"] | None = None


class Slim(NamedTuple):
    """The state of a law that forms no matrix: a spectrum or two, or the gains of a Riccati recursion."""

    prepared: Any
    updates: Any


class NormOptimalILC(ModelLearner):
    """A law for plants with a good model G. Each step minimises |e - GΔu|² + lam·|Δu|² + rho·|u|².

    Args:
        model: G, as an impulse response [T] that starts at y(1), or a matrix [T, T]. It includes the
            zeros of any delay. `jilc.linearise(problem)` gives one. A linear `Problem`, a linear plant, or
            a sampled state-space system serves too, and is the quickest on a long trial.
        lam: the price of changing the input. Scalar or [T].
        rho: the price of the input itself. It buys robustness with a residual error. Scalar or [T].
        anneal: factors on lam, as for `AdaptiveILC`. Each update then factors its system anew.

    Examples:
        >>> learner = jilc.NormOptimalILC(jilc.linearise(jilc.examples.servo()), lam=0.05)
    """

    lam: Value = parameter("lam", (0, 1), "positive")
    rho: Value = parameter("rho", (0, 1), "non-negative", default=0.0)

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, lam=self.lam.shape, rho=self.rho.shape)

    def init(self, u0: Signal) -> Gains | Changing | Slim:
        if self._has_states:
            return Slim(self._recursion(1.0, u0) if self.anneal is None else None, self._first_count())
        if not self._is_dense:
            spectrum = self._spectrum(len(u0))
            power = power_of(self._response(len(u0)), 2 * (len(spectrum) - 1))
            return Slim((spectrum, power), self._first_count())
        G = self._aligned_model(len(u0))
        normal = apply_matrix(G.T, G)
        if self.anneal is not None:
            return Changing(G.T, self._first_count(), normal)
        factor = self._factored(normal, 1.0, u0)
        return Gains(
            jax.scipy.linalg.cho_solve(factor, G.T),
            jax.scipy.linalg.cho_solve(factor, jnp.diag(over_time(self.rho, u0).reshape(-1))),
        )

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        if isinstance(state, Gains):
            return state, u + apply_matrix(state.on_error, e) - apply_matrix(state.on_input, u)
        updates, slowing = self._slowing(state.updates, u)
        if isinstance(state, Slim):
            solve = self._by_recursion if self._has_states else self._by_conjugate_gradients
            du = solve(state.prepared, slowing, e, -over_time(self.rho, u) * u)
            return state._replace(updates=updates), u + du
        pull = apply_matrix(state.adjoint, e) - over_time(self.rho, u) * u
        du = jax.scipy.linalg.cho_solve(self._factored(state.normal, slowing, u), pull.reshape(len(u), -1))
        return state._replace(updates=updates), u + du.reshape(u.shape)

    def cost(self, horizon: int) -> float:
        if self._has_states:
            states = len(self.model.B) + 2
            return horizon * states**2 * (2.0 + states * (0.1 if self.anneal is None else 1))
        if not self._is_dense:
            return 3 * _USUAL_ITERATIONS * transform_cost(horizon)
        return float(horizon**2) if self.anneal is None else 3.0 * horizon**2 + horizon**3 / 16

    def _price(self, slowing: Value, like: Signal) -> Float[Array, " N"]:
        return (slowing * over_time(self.lam, like) + over_time(self.rho, like)).reshape(-1)

    def _factored(self, normal: Value, slowing: Value, like: Signal) -> tuple[Array, bool]:
        return jax.scipy.linalg.cho_factor(normal + jnp.diag(self._price(slowing, like)))

    def _recursion(self, slowing: Value, like: Signal) -> riccati.Gains:
        delay, ones = self.delay or 0, jnp.ones(len(like))
        weights = jnp.stack([padded(ones, delay, 0), padded(self._price(slowing, like), 0, delay)], axis=1)
        return riccati.gains_for(riccati.with_input(self.model), weights, padded(ones, 0, delay) > 0)

    def _by_recursion(self, gains: Any, slowing: Value, e: Signal, pull: Signal) -> Signal:
        gains, delay = self._recursion(slowing, e) if gains is None else gains, self.delay or 0

        def step(e: Array, pull: Array) -> Array:
            both = jnp.stack([padded(e, delay, 0), padded(pull, 0, delay)], axis=1)
            return riccati.solution(riccati.with_input(self.model), gains, both)[: len(e), 1]

        return jax.vmap(step, 1, 1)(e.reshape(len(e), -1), pull.reshape(len(e), -1)).reshape(e.shape)

    def _by_conjugate_gradients(self, spectra: Any, slowing: Value, e: Signal, pull: Signal) -> Signal:
        """The inverse for an endless trial is the preconditioner, so the iterations only mend the ends."""
        (spectrum, power), price = spectra, self._price(slowing, e)
        # Scaled, so that the squares of a plant's small numbers do not underflow in single precision.
        unit = jax.lax.stop_gradient(jnp.max(power) + jnp.max(price))
        inverse = unit / (power + jnp.exp(jnp.mean(jnp.log(price))))

        def step(right: Array) -> Array:
            return jax.scipy.sparse.linalg.cg(
                lambda x: (self._transposed(spectrum, self._times(spectrum, x)) + price * x) / unit,
                right / unit,
                tol=4 * float(jnp.finfo(e.dtype).eps),
                maxiter=_MOST_ITERATIONS,
                M=lambda x: filtered(inverse, x),
            )[0]

        return each_run(step, self._transposed(spectrum, e) + pull)


class GradientILC(ModelLearner):
    """Gradient descent on |e|², with a model G: Δu = gain·Gᵀe. The error never rises if gain < 2/|G|².

    Args:
        model: as for `NormOptimalILC`.
        gain: the step size. Scalar or [T].
        anneal: factors that divide the gain in later trials, shaped as for `AdaptiveILC`.

    Examples:
        >>> learner = jilc.GradientILC(jilc.linearise(jilc.examples.servo()), gain=1.0)
    """

    gain: Value = parameter("gain", (0, 1), "positive")

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, gain=self.gain.shape)

    def init(self, u0: Signal) -> Changing | Slim:
        if self._is_dense:
            return Changing(self._aligned_model(len(u0)).T, self._first_count())
        return Slim(self._spectrum(len(u0)), self._first_count())

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        updates, slowing = self._slowing(state.updates, u)
        slope = apply_matrix(state.adjoint, e) if self._is_dense else self._transposed(state.prepared, e)
        return state._replace(updates=updates), u + over_time(self.gain, u) / slowing * slope

    def cost(self, horizon: int) -> float:
        return float(horizon**2) if self._is_dense else transform_cost(horizon)
