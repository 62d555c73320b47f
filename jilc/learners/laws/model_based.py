"""Laws that carry a lifted model G of the plant: y(1..T) ≈ G·u(0..T-1)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from jilc.checks import Value, parameter
from jilc.learners.base import check_parameters
from jilc.learners.models import ModelLearner, transform_cost
from jilc.learners.released import report
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.model_based import GradientSpace, NormOptimalSpace
from jilc.learners.task import Task
from jilc.numerics import riccati, small_matrices
from jilc.numerics.convolution import padded, power_of, squared, through
from jilc.numerics.runs import each_run
from jilc.numerics.shapes import Errors, Inputs, Signal
from jilc.numerics.small_matrices import apply_matrix, square_root

_MOST_ITERATIONS, _USUAL_ITERATIONS = 500, 25


class Gains(NamedTuple):
    on_error: Float[Array, "N M"]
    on_input: Float[Array, "N N"]


class Normal(NamedTuple):
    """The state of a law that solves its normal equations in each trial: GᵀW, and GᵀWG if that is fixed."""

    adjoint: Float[Array, "N M"]
    matrix: Float[Array, "N N"] | None


class Spectra(NamedTuple):
    """The state of a law that iterates by FFT: the spectra of G and of GᵀWG."""

    model: Complex[Array, "F outputs inputs"]
    power: Inexact[Array, "F inputs inputs"]
    unsolved: Int[Array, " runs"]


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
    wraps: ClassVar[bool] = True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        check_parameters(self, horizon, "lam", "rho")

    def init(self, u0: Inputs, task: Task) -> Gains | Normal | Spectra | riccati.Gains | None:
        fixed = self.anneal is None and task.measured is None
        if self._has_states and not task.periodic:
            return self._recursion(task.weights, task) if fixed else None
        if not self._by_matrix(task):
            # Few samples differ from the median weight in a window or between waypoints.
            usual = square_root(jax.lax.stop_gradient(jnp.median(task.weights, axis=0)))[None, :, None]
            spectrum = self._spectrum(task)
            if task.periodic:
                power = squared(usual * spectrum)
            else:
                power = power_of(usual * self._response(task.size), 2 * (len(spectrum) - 1))
            return Spectra(spectrum, power, jnp.zeros(u0.shape[-1], jnp.int32))
        G = self._aligned_model(task.size)
        adjoint = G.T * task.weights.reshape(1, -1)
        if not fixed:
            return Normal(adjoint, apply_matrix(adjoint, G) if task.measured is None else None)
        factor = _factored(apply_matrix(adjoint, G), self._price(task))
        leak = jnp.diag(task.by_input(self.rho).reshape(-1))
        return Gains(jax.scipy.linalg.cho_solve(factor, adjoint), jax.scipy.linalg.cho_solve(factor, leak))

    def update(self, state: Any, u: Inputs, e: Errors, task: Task) -> tuple[Any, Inputs]:
        if isinstance(state, Gains):
            return state, u + _lifted(state.on_error, e) - _lifted(state.on_input, u)
        pull = -task.by_input(self.rho)[..., None] * u
        if self._has_states and not task.periodic:
            return state, u + self._by_recursion(state, e, pull, task)
        if self._by_matrix(task):
            return state, u + self._by_matrices(state, e, pull, task).reshape(u.shape)
        du, short = self._by_conjugate_gradients(state, e, pull, task)
        return state._replace(unsolved=state.unsolved + short), u + du

    @report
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

    def _price(self, task: Task) -> Float[Array, "N inputs"]:
        return task.slowing * task.by_input(self.lam) + task.by_input(self.rho)

    def _by_matrices(self, state: Normal, e: Signal, pull: Signal, task: Task) -> Float[Array, "M runs"]:
        right, price = (_lifted(state.adjoint, e) + pull).reshape(-1, e.shape[-1]), self._price(task)
        if state.matrix is not None:
            return jax.scipy.linalg.cho_solve(_factored(state.matrix, price), right)
        G = self._aligned_model(task.size)

        def step(right: Array, measured: Array) -> Array:
            normal = apply_matrix(state.adjoint, jnp.repeat(measured, e.shape[1])[:, None] * G)
            return jax.scipy.linalg.cho_solve(_factored(normal, price), right)

        return each_run(step, right, task.measured)

    def _recursion(self, weights: Float[Array, "N outputs"], task: Task) -> riccati.Gains:
        weights, free = _stacked(weights, self._price(task), task), jnp.arange(task.horizon) < task.size
        return riccati.gains_for(riccati.with_input(self._system), weights, free)

    def _by_recursion(self, gains: riccati.Gains | None, e: Signal, pull: Signal, task: Task) -> Signal:
        def step(e: Array, pull: Array, measured: Array | None) -> Array:
            weights = _counted(task, measured)
            own = self._recursion(weights, task) if gains is None else gains
            found = riccati.solution(riccati.with_input(self._system), own, _stacked(weights * e, pull, task))
            return found[: len(e), e.shape[1] :]

        return jax.vmap(step, -1, -1)(e, pull, task.measured)

    def _by_conjugate_gradients(
        self, state: Spectra, e: Signal, pull: Signal, task: Task
    ) -> tuple[Signal, Array]:
        """The inverse for an endless trial is the preconditioner, so the iterations only mend the ends."""
        spectrum, power, price = state.model, state.power, self._price(task)
        # Scaled, so that the squares of a plant's small numbers do not underflow in single precision.
        unit = jax.lax.stop_gradient(jnp.max(jnp.abs(power)) + jnp.max(price))
        usual = jnp.diag(jnp.exp(jnp.mean(jnp.log(price), axis=0)))
        inverse = jax.vmap(small_matrices.inverse)((power + usual[None]) / unit)

        def step(right: Array, measured: Array | None) -> tuple[Array, Array]:
            weights, eps = _counted(task, measured), float(jnp.finfo(e.dtype).eps)

            def normal(x: Array) -> Array:
                moved = weights * self._times(spectrum, x, task)
                return (self._transposed(spectrum, moved, task) + price * x) / unit

            du = jax.scipy.sparse.linalg.cg(
                normal, right / unit, tol=4 * eps, maxiter=_MOST_ITERATIONS, M=lambda x: through(inverse, x)
            )[0]
            left, whole = (
                jnp.max(jnp.abs(jax.lax.stop_gradient(x))) for x in (normal(du) - right / unit, right / unit)
            )
            return du, left > eps**0.4 * whole

        slope = self._transposed(spectrum, task.weights[..., None] * e, task)
        return each_run(step, slope + pull, task.measured)


def _counted(task: Task, measured: Array | None) -> Float[Array, "N outputs"]:
    """The weights in one run."""
    return task.weights if measured is None else task.weights * measured[:, None]


def _stacked(on_errors: Array, on_inputs: Array, task: Task) -> Array:
    """Over all T steps, for the outputs of `with_input`."""
    return jnp.hstack([padded(on_errors, task.delay, 0), padded(on_inputs, 0, task.delay)])


def _lifted(matrix: Float[Array, "rows columns"], x: Signal) -> Signal:
    """The product with a matrix that has time and the channels on each axis."""
    return apply_matrix(matrix, x.reshape(-1, x.shape[-1])).reshape(len(x), -1, x.shape[-1])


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
    wraps: ClassVar[bool] = True
    settles: ClassVar[int] = 0

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        check_parameters(self, horizon, "gain")

    def init(self, u0: Inputs, task: Task) -> Array:
        """Gᵀ, or the spectrum of G."""
        return self._aligned_model(task.size).T if self._by_matrix(task) else self._spectrum(task)

    def update(self, state: Array, u: Inputs, e: Errors, task: Task) -> tuple[Array, Inputs]:
        e = task.weights[..., None] * e
        slope = _lifted(state, e) if self._by_matrix(task) else self._transposed(state, e, task)
        return state, u + (task.by_input(self.gain) / task.slowing)[..., None] * slope

    def cost(self, horizon: int) -> float:
        return self._axes.paths * (float(horizon**2) if self._is_dense else transform_cost(horizon))
