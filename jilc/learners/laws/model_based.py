"""Laws that carry a lifted model G of the plant: y(1..T) ≈ G·u(0..T-1)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jilc.checks import Value, parameter
from jilc.learners.base import Signal, apply_matrix, each_run, square_root
from jilc.learners.models import ModelLearner, transform_cost
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.model_based import GradientSpace, NormOptimalSpace
from jilc.numerics import riccati, small_matrices
from jilc.numerics.convolution import padded, power_of, through

_MOST_ITERATIONS, _USUAL_ITERATIONS = 500, 25


class Gains(NamedTuple):
    on_error: Float[Array, "N N"]
    on_input: Float[Array, "N N"]


class Changing(NamedTuple):
    """The state of a law whose gains change with the trial: GᵀW, and GᵀWG if it needs that."""

    adjoint: Float[Array, "N N"]
    updates: Any
    normal: Float[Array, "N N"] | None = None


class Slim(NamedTuple):
    """The state of a law that forms no matrix: a spectrum or two, or the gains of a Riccati recursion."""

    prepared: Any
    updates: Any
    unsolved: Array | None = None


class NormOptimalILC(ModelLearner):
    """A law for plants with a good model G. Each step minimises |e - GΔu|² + lam·|Δu|² + rho·|u|².

    The problem's weights multiply the squares in the first term.

    Args:
        model: G, as an impulse response [T] that starts at y(1), or a matrix [T, T]. It includes the
            zeros of any delay. `jilc.linearise(problem)` gives one. A linear `Problem`, a linear plant, or
            a sampled state-space system serves too, and is the quickest on a long trial. On several
            axes the arrays are [T, outputs, inputs] and [T, outputs, T, inputs].
        lam: the price of changing the input. Scalar or [T]; on several axes also [inputs] or [inputs, T].
        rho: the price of the input itself, shaped likewise. It buys robustness with a residual error.
        anneal: factors on lam, as for `AdaptiveILC`. Each update then factors its system anew.

    Examples:
        >>> learner = jilc.NormOptimalILC(jilc.linearise(jilc.examples.servo()), lam=0.05)
    """

    search_space: ClassVar[SearchSpace] = NormOptimalSpace()

    lam: Value = parameter("lam", (0, 1, 2), "positive")
    rho: Value = parameter("rho", (0, 1, 2), "non-negative", default=0.0)

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_by_input(horizon, "lam", "rho")

    def init(self, u0: Signal) -> Gains | Changing | Slim:
        size, weights = len(u0), self._weights(len(u0))
        fixed = self.anneal is None and self._seen is None
        if self._has_states:
            return Slim(
                self._recursion(weights, self._price(1.0, size)) if fixed else None, self._first_count()
            )
        if not self._is_dense:
            # Few samples differ from the median weight in a window or between waypoints.
            usual = square_root(jax.lax.stop_gradient(jnp.median(weights, axis=0)))[None, :, None]
            spectrum = self._spectrum(size)
            power = power_of(usual * self._response(size), 2 * (len(spectrum) - 1))
            return Slim((spectrum, power), self._first_count(), self._none_unsolved(u0))
        G = self._aligned_model(size)
        adjoint = G.T * weights.reshape(1, -1)
        if not fixed:
            return Changing(
                adjoint, self._first_count(), apply_matrix(adjoint, G) if self._seen is None else None
            )
        factor = _factored(apply_matrix(adjoint, G), self._price(1.0, size))
        leak = jnp.diag(self._by_input(self.rho, size).reshape(-1))
        return Gains(jax.scipy.linalg.cho_solve(factor, adjoint), jax.scipy.linalg.cho_solve(factor, leak))

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        size, inputs, errors = len(u), self._by_channel(u), self._by_channel(e)
        if isinstance(state, Gains):
            steps = (apply_matrix(state.on_error, _flat(errors)), apply_matrix(state.on_input, _flat(inputs)))
            return state, u + steps[0].reshape(u.shape) - steps[1].reshape(u.shape)
        updates, slowing = self._slowing(state.updates, u)
        price, pull = self._price(slowing, size), -self._by_input(self.rho, size)[..., None] * inputs
        if isinstance(state, Changing):
            du = self._by_matrices(state, price, errors, pull)
        elif self._has_states:
            du = self._by_recursion(state.prepared, price, errors, pull)
        else:
            du, short = self._by_conjugate_gradients(state.prepared, price, errors, pull)
            state = state._replace(unsolved=state.unsolved + short.reshape(state.unsolved.shape))
        return state._replace(updates=updates), u + du.reshape(u.shape)

    def unsolved(self, state: Any) -> Array | None:
        return getattr(state, "unsolved", None)

    def cost(self, horizon: int) -> float:
        paths = self._axes.paths
        if self._has_states:
            states = len(self.model.B) + sum(self._axes.counts)
            return horizon * states**2 * (2.0 + states * (0.1 if self.anneal is None else 1))
        if not self._is_dense:
            return 3 * _USUAL_ITERATIONS * transform_cost(horizon) * paths
        inputs = horizon * self._axes.counts[1]
        return float(paths * horizon**2) if self.anneal is None else 3.0 * paths * horizon**2 + inputs**3 / 16

    def _price(self, slowing: Value, size: int) -> Float[Array, "N inputs"]:
        return jnp.reshape(slowing, (-1, 1)) * self._by_input(self.lam, size) + self._by_input(self.rho, size)

    def _counted(self, size: int, seen: Array | None) -> Float[Array, "N outputs"]:
        """The weights in one run."""
        return self._weights(size) if seen is None else self._weights(size) * seen[:, None]

    def _by_matrices(self, state: Changing, price: Array, e: Array, pull: Array) -> Array:
        right = apply_matrix(state.adjoint, _flat(e)) + _flat(pull)
        if state.normal is not None:
            return jax.scipy.linalg.cho_solve(_factored(state.normal, price), right)
        G = self._aligned_model(len(e))

        def step(right: Array, seen: Array) -> Array:
            normal = apply_matrix(state.adjoint, jnp.repeat(seen, e.shape[1])[:, None] * G)
            return jax.scipy.linalg.cho_solve(_factored(normal, price), right)

        return each_run(step, right, self._seen)

    def _stacked(self, on_errors: Array, on_inputs: Array) -> Array:
        """Over all T steps, for the outputs of `with_input`."""
        return jnp.hstack([padded(on_errors, self.delay or 0, 0), padded(on_inputs, 0, self.delay or 0)])

    def _recursion(self, weights: Array, price: Array) -> riccati.Gains:
        free = padded(jnp.ones(len(price)), 0, self.delay or 0) > 0
        return riccati.gains_for(riccati.with_input(self._system), self._stacked(weights, price), free)

    def _by_recursion(self, gains: Any, price: Array, e: Array, pull: Array) -> Array:
        def step(e: Array, pull: Array, seen: Array | None) -> Array:
            weights = self._counted(len(e), seen)
            own = self._recursion(weights, price) if gains is None else gains
            found = riccati.solution(riccati.with_input(self._system), own, self._stacked(weights * e, pull))
            return found[: len(e), e.shape[1] :]

        return jax.vmap(step, -1, -1)(e, pull, self._seen)

    def _by_conjugate_gradients(
        self, spectra: Any, price: Array, e: Array, pull: Array
    ) -> tuple[Array, Array]:
        """The inverse for an endless trial is the preconditioner, so the iterations only mend the ends."""
        spectrum, power = spectra
        # Scaled, so that the squares of a plant's small numbers do not underflow in single precision.
        unit = jax.lax.stop_gradient(jnp.max(jnp.abs(power)) + jnp.max(price))
        usual = jnp.diag(jnp.exp(jnp.mean(jnp.log(price), axis=0)))
        inverse = jax.vmap(small_matrices.inverse)((power + usual[None]) / unit)

        def step(right: Array, seen: Array | None) -> tuple[Array, Array]:
            weights, eps = self._counted(len(right), seen), float(jnp.finfo(e.dtype).eps)

            def normal(x: Array) -> Array:
                return (self._transposed(spectrum, weights * self._times(spectrum, x)) + price * x) / unit

            du = jax.scipy.sparse.linalg.cg(
                normal, right / unit, tol=4 * eps, maxiter=_MOST_ITERATIONS, M=lambda x: through(inverse, x)
            )[0]
            left, whole = (
                jnp.max(jnp.abs(jax.lax.stop_gradient(x))) for x in (normal(du) - right / unit, right / unit)
            )
            return du, left > eps**0.4 * whole

        return each_run(
            step, self._transposed(spectrum, self._weights(len(e))[..., None] * e) + pull, self._seen
        )


def _flat(signal: Array) -> Array:
    """With time and the channels on one axis."""
    return signal.reshape(-1, signal.shape[-1])


def _factored(normal: Value, price: Array) -> tuple[Array, bool]:
    return jax.scipy.linalg.cho_factor(normal + jnp.diag(price.reshape(-1)))


class GradientILC(ModelLearner):
    """Gradient descent on |e|², with a model G: Δu = gain·Gᵀe. The error never rises if gain < 2/|G|².

    Args:
        model: as for `NormOptimalILC`.
        gain: the step size, shaped like the lam of `NormOptimalILC`.
        anneal: factors that divide the gain in later trials, shaped as for `AdaptiveILC`.

    Examples:
        >>> learner = jilc.GradientILC(jilc.linearise(jilc.examples.servo()), gain=1.0)
    """

    search_space: ClassVar[SearchSpace] = GradientSpace()

    gain: Value = parameter("gain", (0, 1, 2), "positive")

    linear: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_by_input(horizon, "gain")

    def init(self, u0: Signal) -> Changing | Slim:
        if self._is_dense:
            return Changing(self._aligned_model(len(u0)).T, self._first_count())
        return Slim(self._spectrum(len(u0)), self._first_count())

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        updates, slowing = self._slowing(state.updates, u)
        e = self._weights(len(e))[..., None] * self._by_channel(e)
        slope = (
            apply_matrix(state.adjoint, _flat(e)) if self._is_dense else self._transposed(state.prepared, e)
        )
        gain = self._by_input(self.gain, len(u)) / jnp.reshape(slowing, (-1, 1))
        return state._replace(updates=updates), u + (
            gain[..., None] * slope.reshape(*gain.shape, -1)
        ).reshape(u.shape)

    def cost(self, horizon: int) -> float:
        return self._axes.paths * (float(horizon**2) if self._is_dense else transform_cost(horizon))
