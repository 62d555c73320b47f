"""Norm-optimal ILC within limits on the input, its rate and the output."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError, warn
from jilc.learners.base import check_parameters
from jilc.learners.models import ModelLearner, as_model
from jilc.learners.released import report
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.model_based import ConstrainedSpace
from jilc.learners.task import Axes, Task
from jilc.learners.tunable import LONG
from jilc.numerics import riccati
from jilc.numerics.convolution import padded
from jilc.numerics.interior_point import Program, minimum
from jilc.numerics.runs import each_run
from jilc.numerics.shapes import Errors, Inputs
from jilc.plants.closed_loop import as_controller, check_controller
from jilc.plants.limits import Limits
from jilc.plants.linear.realisation import MOST_STATES, realised_paths
from jilc.plants.linear.systems import Matrices, control, in_units
from jilc.plants.stepwise import slopes_of

_USUAL_ITERATIONS = 20


def _as_solvable_model(given: Any) -> Value:
    """A long impulse response becomes a state-space system, since the solver needs that or a matrix."""
    model = as_model(given)
    if (
        isinstance(model, Matrices)
        or model.ndim in (2, 4)
        or len(model) * max(model.shape[1:], default=1) <= LONG
    ):
        return model
    system, miss = (model, np.inf) if is_traced(model) or not model.any() else realised_paths(model)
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
        y_min, y_max: bounds on the predicted output. Scalar, one for each output, or shaped like the
            reference.
        feedback: the controller whose action counts against the limits. None takes the problem's.
        reference: for calls that have no task. A simulation or a rig uses its own.

    Examples:
        >>> problem = jilc.examples.servo().replace(limits=jilc.Limits(u_max=0.9))
        >>> run = jilc.simulate(problem, jilc.ConstrainedILC(problem, lam=1e-3, y_max=0.85), trials=2)
        >>> round(float(run.y.max()), 4)
        0.85
    """

    search_space: ClassVar[SearchSpace] = ConstrainedSpace()
    feeds_forward: ClassVar[bool] = True

    model: Value = eqx.field(converter=_as_solvable_model)
    lam: Value = parameter("lam", (0, 1, 2), "positive")
    rho: Value = parameter("rho", (0, 1, 2), "non-negative", default=0.0)
    _: dataclasses.KW_ONLY
    limits: Limits | None = eqx.field(default=None, converter=_as_limits)
    y_min: Value = parameter("y_min", (0, 1, 2), infinite=True, optional=True, default=None)
    y_max: Value = parameter("y_max", (0, 1, 2), infinite=True, optional=True, default=None)
    feedback: Matrices | None = eqx.field(default=None, converter=as_controller)
    reference: Value = parameter("reference", (1, 2), optional=True, default=None)

    def __check_init__(self) -> None:
        if self.y_min is None or self.y_max is None or is_traced(self.y_min, self.y_max):
            return
        shared = min(np.size(bound) if np.ndim(bound) else 2**62 for bound in (self.y_min, self.y_max))
        if np.any(np.ravel(self.y_min)[-shared:] > np.ravel(self.y_max)[-shared:]):
            raise InputError("y_min is above y_max. Swap them.")

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        check_parameters(self, horizon, "lam", "rho")
        check_controller(self.feedback, self._axes.channels)
        each = self._axes.channels.y_shape
        for name in ("y_min", "y_max"):
            if (shape := np.shape(getattr(self, name))) not in (
                (),
                each,
                (horizon, *each),
                (horizon + 1, *each),
            ):
                found = f"shape {shape}" if each or len(shape) > 1 else f"{shape[0]} entries"
                raise InputError(
                    f"{name} has {found}. Give one, or {horizon + 1} {'rows ' * len(each)}for y(0..T)."
                )
        if self.limits is not None:
            self.limits.check_inputs(self._axes.channels.u_shape)

    def for_task(self, reference: Value, controller: Any, limits: Any) -> Self:
        own = self.arguments()
        given = {"feedback": controller, "limits": limits}
        return self.replace(reference=reference, **{k: x for k, x in given.items() if own[k] is None})

    def init(self, u0: Inputs, task: Task) -> Int[Array, " runs"]:
        """How many updates have stopped short of their solution."""
        return jnp.zeros(u0.shape[-1], jnp.int32)

    @report
    def unsolved(self, state: Array) -> Array:
        return state

    def update(self, state: Array, u: Inputs, e: Errors, task: Task) -> tuple[Array, Inputs]:
        # The signals are the outputs, the learned inputs, the whole inputs and their changes, at all T steps.
        size, delay, (p, m) = task.size, task.delay, task.axes.counts
        watch = _Watch(task.controller if self.feedback is None else self.feedback, task.axes)
        heaviest, limits = jnp.max(task.weights), _scaled(self.limits or task.limits or Limits(), task.axes)
        rho, free = task.by_input(self.rho) / heaviest, jnp.arange(task.horizon) < size
        price = task.slowing * task.by_input(self.lam) / heaviest + rho
        (model, solver), (low, high) = self._solver(watch, size, free), self._bounds(limits, task)
        peaks, eps = jnp.max(jnp.sum(jnp.abs(self._response(size)), axis=0), axis=0), jnp.finfo(u.dtype).eps
        gains = jnp.concatenate([jnp.ones(p), jnp.tile(jnp.maximum(peaks, eps * jnp.max(peaks)), 3)])
        give, idle = (
            jnp.repeat(jnp.array([eps**0.6, 0, eps, eps]), np.array([p, m, m, m])),
            jnp.zeros((size, m)),
        )

        def stacked(on_outputs: Array, *on_inputs: Array) -> Array:
            return jnp.hstack([padded(on_outputs, delay, 0), *(padded(x, 0, delay) for x in on_inputs)])

        def step(u: Array, e: Array, seen: Array | None) -> tuple[Array, Array]:
            # The errors that no input can reach are not handed in. The controller saw about the first one.
            errors = jnp.concatenate([jnp.repeat(e[:1], delay, axis=0), e])
            now = watch.over(-errors, padded(u, 0, delay), -e[0], limits.before_trial((m,)))
            known = jnp.ones((size, 1)) if seen is None else seen[:, None].astype(float)
            counted = stacked(known * self._axes.lags.reached(size), idle, known + idle, known + idle) > 0
            room = jnp.where(counted[None], jnp.stack([high - now, now - low]), jnp.inf)
            weights = known * task.weights / heaviest
            program = Program(
                model,
                stacked(weights, price, idle, idle),
                stacked(weights * e, -rho * u, idle, idle),
                room,
                gains,
                give,
            )
            signals, short = minimum(program, solver, p)
            wanted = u + signals[:size, p : p + m]
            if watch.feedback is not None:
                return wanted, short
            # The solver keeps the limits only to rounding. That leaves the derivatives as they are.
            return wanted + jax.lax.stop_gradient(limits.apply(wanted) - wanted), short

        wanted, short = each_run(step, u, e, task.measured)
        return state + short, wanted

    def cost(self, horizon: int) -> float:
        inputs = self._axes.counts[1]
        if not self._has_states:
            size = horizon * inputs
            return _USUAL_ITERATIONS * (200.0 * size + 10 * size**2 + size**3 / 4)
        states = len(self.model.B) + 4 * inputs + (0 if self.feedback is None else len(self.feedback.B))
        return _USUAL_ITERATIONS * horizon * (200.0 + states**3)

    def _bounds(self, limits: Limits, task: Task) -> tuple[Array, Array]:
        """The output's count from the reference, since the law sees only the error."""
        (p, m), horizon, reference = task.axes.counts, task.horizon, task.reference_or(self.reference)

        def side(output: Value, whole: Value, sign: int) -> Array:
            if output is not None and reference is None:
                raise InputError("Bounds on the output need the task's reference. Pass reference=.")
            if output is not None and reference is not None:
                output = output.reshape(-1, p)[-horizon:] if output.ndim else output
                output = (output - reference[-horizon:]) / task.axes.scales[1][None]
            parts = (sign * np.inf if output is None else output, sign * np.inf, whole, sign * limits.rate)
            return jnp.hstack(
                [jnp.broadcast_to(x, (horizon, n)) for x, n in zip(parts, (p, m, m, m), strict=True)]
            )

        return side(self.y_min, limits.u_min, -1), side(self.y_max, limits.u_max, 1)

    def _solver(self, watch: "_Watch", size: int, free: Array) -> tuple[Any, Callable[..., Any]]:
        horizon, (p, m) = len(free), self._axes.counts
        if not self._has_states:
            G = self._blocks(horizon)[:, :, :size].reshape(horizon, p, -1)
            return jax.vmap(watch.over, 2, 2)(
                G, jnp.eye(horizon * m, size * m).reshape(horizon, m, -1)
            ), _by_matrices
        states = len(self.model.B)

        def step(t: Array, x: Array, u: Array) -> tuple[Array, Array]:
            inner, y = control(self._system, x[:states], u)
            memory, signals = watch.step(x[states:], y, u)
            return jnp.concatenate([inner, memory]), signals

        def by_recursion(system: Matrices, weights: Array) -> Callable[[Array], Array]:
            gains = riccati.gains_for(system, weights, free)
            return lambda pull: riccati.solution(system, gains, pull)

        return slopes_of(
            step, jnp.zeros(()), jnp.append(jnp.zeros(states), watch.memory()), jnp.zeros(m)
        ), by_recursion


class _Watch(NamedTuple):
    """Follows the signals that have limits, from the outputs and the learned inputs."""

    feedback: Matrices | None
    axes: Axes

    def step(self, memory: Array, y: Array, u: Array) -> tuple[Array, Array]:
        """`memory` holds the last outputs and whole inputs, and the controller's state."""
        (last_y, last_whole, inner), whole = jnp.split(memory, [len(y), len(y) + len(u)]), u
        if self.feedback is not None:
            inner, action = control(in_units(self.feedback, *self.axes.scales[::-1]), inner, -last_y)
            whole = u + action
        return jnp.concatenate([y, whole, inner]), jnp.concatenate([y, u, whole, whole - last_whole])

    def memory(self, *last: Array) -> Array:
        inner = jnp.zeros(0 if self.feedback is None else len(self.feedback.B))
        return jnp.concatenate([*(last or [jnp.zeros(sum(self.axes.counts))]), inner])

    def over(self, y: Array, u: Array, *before: Array) -> Array:
        return jax.lax.scan(lambda memory, row: self.step(memory, *row), self.memory(*before), (y, u))[1]


def _scaled(limits: Limits, axes: Axes) -> Limits:
    def scaled(limit: Value) -> Array:
        finite = jnp.isfinite(limit)  # Infinity over a scale would make the slopes NaN.
        return jnp.where(finite, jnp.where(finite, limit, 0) / axes.scales[0], limit)

    return jax.tree.map(scaled, limits)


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
