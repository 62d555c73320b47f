"""Norm-optimal ILC within limits on the input, its rate and the output."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError, warn
from jilc.learners import riccati
from jilc.learners.base import Signal, each_run, lifted, over_time
from jilc.learners.convolution import padded
from jilc.learners.interior_point import Program, minimum
from jilc.learners.models import ModelLearner, as_model
from jilc.learners.tunable import LONG
from jilc.plants.closed_loop import as_controller
from jilc.plants.limits import Limits
from jilc.plants.linear_systems import Matrices, control
from jilc.plants.realisation import MOST_STATES, realised
from jilc.plants.stepwise import slopes_of

_USUAL_ITERATIONS = 20


def _as_slim_model(given: Any) -> Value:
    """A long impulse response becomes a state-space system, since the solver needs that or a matrix."""
    model = as_model(given)
    if isinstance(model, Matrices) or model.ndim == 2 or len(model) <= LONG:
        return model
    system, miss = (model, np.inf) if is_traced(model) or not model.any() else realised(model)
    said = f"No system of up to {MOST_STATES} states has this impulse response"
    if miss > 0.2:
        raise InputError(f"{said}. Give ConstrainedILC a linear plant or Problem as its model.")
    if miss > 1e-3:
        warn(f"{said}. The nearest one found is {miss:.1%} off, and serves as the model.")
    return as_model(system)


def _as_limits(given: Any) -> Limits | None:
    if not isinstance(given, Limits | None):
        raise InputError(f"limits must be a jilc.Limits, but is of type {type(given).__name__}.")
    return given


class ConstrainedILC(ModelLearner):
    """The step of `NormOptimalILC`, among the inputs that keep the limits: for actuators that saturate.

    Clipping a free step stalls far from the best input within the limits. This law plans around them, as
    by starting a move earlier. The input's limits always hold. The output's hold as far as the model is
    right and the input's allow; otherwise they are broken as little as possible.

    Args:
        model, lam, rho, anneal: as for `NormOptimalILC`.
        limits: on the plant's whole input. None takes the problem's, or the rig's.
        y_min, y_max: bounds on the predicted output. Scalar, or shaped like the reference.
        feedback: the controller whose action counts against the limits. None takes the problem's.
        reference: the task's, from which the law knows the output. A simulation or a rig fills it in.

    Examples:
        >>> problem = jilc.examples.servo().replace(limits=jilc.Limits(u_max=0.9))
        >>> run = jilc.simulate(problem, jilc.ConstrainedILC(problem, lam=1e-3, y_max=0.85), trials=2)
        >>> round(float(run.y.max()), 4)
        0.85
    """

    model: Value = eqx.field(converter=_as_slim_model)
    lam: Value = parameter("lam", (0, 1), "positive")
    rho: Value = parameter("rho", (0, 1), "non-negative", default=0.0)
    _: dataclasses.KW_ONLY
    limits: Limits | None = eqx.field(default=None, converter=_as_limits)
    y_min: Value = parameter("y_min", (0, 1), infinite=True, optional=True, default=None)
    y_max: Value = parameter("y_max", (0, 1), infinite=True, optional=True, default=None)
    feedback: Matrices | None = eqx.field(default=None, converter=as_controller)
    reference: Value = parameter("reference", (1,), optional=True, default=None)

    def __check_init__(self) -> None:
        if self.y_min is None or self.y_max is None or is_traced(self.y_min, self.y_max):
            return
        shared = min(np.size(bound) if np.ndim(bound) else 2**62 for bound in (self.y_min, self.y_max))
        if np.any(np.ravel(self.y_min)[-shared:] > np.ravel(self.y_max)[-shared:]):
            raise InputError("y_min is above y_max. Swap them.")

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, lam=self.lam.shape, rho=self.rho.shape)
        for name in ("y_min", "y_max"):
            if (shape := np.shape(getattr(self, name))) not in ((), (horizon,), (horizon + 1,)):
                raise InputError(f"{name} has {shape[0]} entries. Give one, or {horizon + 1} for y(0..T).")

    def for_task(self, reference: Value, controller: Any, limits: Any) -> Self:
        own = self.arguments()
        told = {"feedback": controller, "limits": limits}
        return self.replace(reference=reference, **{k: x for k, x in told.items() if own[k] is None})

    def init(self, u0: Signal) -> Any:
        return self._first_count()

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        # The signals are the output, the learned input, the whole input and its change, over all T steps.
        size, delay = len(u), self.delay or 0
        state, slowing = self._slowing(state, u)
        price = (slowing * over_time(self.lam, u) + over_time(self.rho, u)).reshape(-1)
        seen, free = padded(jnp.ones(size), delay, 0), padded(jnp.ones(size), 0, delay)
        weights = jnp.stack([seen, padded(price, 0, delay), 0 * seen, 0 * seen], axis=1)
        counted = jnp.stack([seen, 0 * seen, free, free], axis=1) > 0
        (model, solver), limits = self._solver(size, free > 0), self.limits or Limits()
        peak, eps = jnp.sum(jnp.abs(self._response(size))), jnp.finfo(u.dtype).eps
        gains, give = jnp.array([1, peak, peak, peak]), jnp.array([eps**0.6, 0, eps, eps])

        def step(u: Array, e: Array) -> Array:
            # The errors that no input can reach are not handed in. The controller saw about the first one.
            errors = jnp.concatenate([jnp.full(delay, e[0]), e])
            now = self._watched(-errors, padded(u, 0, delay), -e[0], limits.before_trial())
            low, high = self._bounds(limits, len(errors))
            room = jnp.where(counted[None], jnp.stack([high - now, now - low]), jnp.inf)
            own = padded(-over_time(self.rho, u) * u, 0, delay)
            pull = jnp.stack([seen * errors, own, 0 * seen, 0 * seen], axis=1)
            wanted = u + minimum(Program(model, weights, pull, room, gains, give), solver)[:size, 1]
            if self.feedback is not None:
                return wanted
            # The solver keeps the limits only to rounding. That leaves the derivatives as they are.
            return wanted + jax.lax.stop_gradient(limits.apply(wanted) - wanted)

        return state, each_run(step, u, e)

    def cost(self, horizon: int) -> float:
        if not self._has_states:
            return _USUAL_ITERATIONS * (200.0 * horizon + 10 * horizon**2 + horizon**3 / 4)
        states = len(self.model.B) + 4 + (0 if self.feedback is None else len(self.feedback.B))
        return _USUAL_ITERATIONS * horizon * (200.0 + states**3)

    def _bounds(self, limits: Limits, horizon: int) -> tuple[Array, Array]:
        """The output's count from the reference, since the law sees only the error."""

        def side(output: Value, whole: Value, sign: int) -> Array:
            if output is not None and self.reference is None:
                raise InputError("Bounds on the output need the task's reference. Pass reference=.")
            if output is not None:
                output = (output[-horizon:] if output.ndim else output) - self.reference[-horizon:]
            parts = (sign * np.inf if output is None else output, sign * np.inf, whole, sign * limits.rate)
            return jnp.stack([jnp.broadcast_to(part, (horizon,)) for part in parts], axis=1)

        return side(self.y_min, limits.u_min, -1), side(self.y_max, limits.u_max, 1)

    def _watch(self, memory: Array, y: Array, u: Array) -> tuple[Array, Array]:
        """One step of the signals. `memory` holds the last output and whole input, and the controller's."""
        inner, whole = memory[2:], u
        if self.feedback is not None:
            inner, action = control(self.feedback, inner, -memory[0])
            whole = u + action
        return jnp.concatenate([jnp.stack([y, whole]), inner]), jnp.stack([y, u, whole, whole - memory[1]])

    def _memory(self, y: Value = 0.0, whole: Value = 0.0) -> Array:
        return jnp.append(
            jnp.array([y, whole]), jnp.zeros(0 if self.feedback is None else len(self.feedback.B))
        )

    def _watched(self, y: Array, u: Array, *before: Value) -> Array:
        return jax.lax.scan(lambda memory, row: self._watch(memory, *row), self._memory(*before), (y, u))[1]

    def _solver(self, size: int, free: Array) -> tuple[Any, Callable[..., Any]]:
        if not self._has_states:
            G = lifted(self.model, len(free))[:, :size]
            return jax.vmap(self._watched, 1, 2)(G, jnp.eye(len(free), size)), _by_matrices
        states = len(self.model.B)

        def step(t: Array, x: Array, u: Array) -> tuple[Array, Array]:
            inner, y = control(self.model, x[:states], u)
            memory, signals = self._watch(x[states:], y, u)
            return jnp.concatenate([inner, memory]), signals

        def by_recursion(system: Matrices, weights: Array) -> Callable[[Array], Array]:
            gains = riccati.gains_for(system, weights, free)
            return lambda pull: riccati.solution(system, gains, pull)

        zero = jnp.zeros(())
        return slopes_of(step, zero, jnp.append(jnp.zeros(states), self._memory()), zero), by_recursion


def _by_matrices(signals: Array, weights: Array) -> Callable[[Array], Array]:
    """`signals` is [T, m, N]: the response of each to each input."""
    K, eps = signals.reshape(-1, signals.shape[-1]), jnp.finfo(signals.dtype).eps
    normal = jnp.matmul(K.T, weights.reshape(-1, 1) * K, precision="highest")
    # A stiff bound on a rate or an output can leave the matrix indefinite by rounding.
    factor = jax.scipy.linalg.cho_factor(normal * (1 + 16 * eps * jnp.eye(len(normal))))

    def solve(pull: Array) -> Array:
        du = jax.scipy.linalg.cho_solve(factor, jnp.matmul(pull.ravel(), K, precision="highest"))
        return jnp.matmul(K, du, precision="highest").reshape(pull.shape)

    return solve
