"""ILC on basis functions: a feedforward that follows the reference, and so serves other moves too."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, parameter
from jilc.errors import InputError
from jilc.learners.base import check_parameters
from jilc.learners.basis_functions import USUAL, as_basis, evaluated, evaluated_on_period
from jilc.learners.models import ModelLearner, is_problem, transform_cost
from jilc.learners.released import report
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.model_based import BasisSpace
from jilc.learners.task import Axes, Task
from jilc.numerics.shapes import Errors, Inputs, Signal
from jilc.numerics.small_matrices import apply_matrix, square_root
from jilc.plants.base import as_sampling_time

_ACROSS = 0.01
"""Where a move cannot tell an axis's own coefficient from one between axes, this favours its own."""


class State(NamedTuple):
    """`functions` are the inputs that the coefficients multiply, and `effects` the model's response."""

    coefficients: Float[Array, "K runs"]
    u0: Signal
    functions: Float[Array, "all_inputs K"]
    effects: Float[Array, "all_errors K"]
    prepared: Array
    solver: Array


class BasisILC(ModelLearner):
    """A law for tasks that change. It learns a few coefficients θ, in u = u0 + Σ θₖ·fₖ(reference).

    They describe the machine, as its mass and its friction do, so they carry over to another move. It cannot
    remove an error that the functions do not explain. Each step minimises |e - GΔu|² + lam·|Δu|² over θ. A
    coefficient that the move does not show stays as it is.

    Args:
        model: G, in any form that `NormOptimalILC` takes. Under feedback, pass the whole `Problem`.
        basis: names, from offset, position, velocity, acceleration, jerk, snap and friction (the sign of the
            velocity), or functions of your own: see `basis_function`.
        lam: the price of changing the input. Zero takes the whole step at once. Scalar or [inputs].
        coefficients: θ in the first trial, in the order of `basis`. Zero by default. On several axes every
            input has the functions of every output's reference, so they are [functions, inputs, outputs].
        dt: the sampling time, so that derivatives are per second. By default the model's, or 1.
        reference: for calls that have no task. A simulation or a rig uses its own.
        anneal: factors that divide the step in later trials, one for each trial.

    Examples:
        >>> stage = jilc.examples.stage()
        >>> run = jilc.simulate(stage, jilc.BasisILC(stage, ["velocity", "acceleration"]), trials=2)
        >>> run.coefficients.round(1).tolist()  # The damping in N·s/m, and the mass in kg.
        [1.0, 2.0]
    """

    converges_by: ClassVar[str] = "basis"
    search_space: ClassVar[SearchSpace] = BasisSpace()

    basis: tuple[Any, ...] = eqx.field(static=True, default=USUAL, converter=as_basis, metadata={"since": 4})
    lam: Value = parameter("lam", (0, 1), "non-negative", default=0.0)
    _: dataclasses.KW_ONLY
    coefficients: Value = parameter("coefficients", (1, 3), optional=True, default=None)
    dt: float | None = eqx.field(static=True, default=None, converter=as_sampling_time)
    reference: Value = parameter("reference", (1, 2), optional=True, default=None)

    linear: ClassVar[bool] = True
    wraps: ClassVar[bool] = True
    extrapolates: ClassVar[bool] = True
    anneals_across_moves: ClassVar[bool] = True

    def __init__(
        self,
        model: Any,
        basis: Any = USUAL,
        lam: Value = 0.0,
        *,
        coefficients: Value = None,
        dt: float | None = None,
        reference: Value = None,
        anneal: Value = None,
        delay: int | None = None,
        axes: Axes | None = None,
    ) -> None:
        own = getattr(model.plant if is_problem(model) else model, "dt", None)
        self.dt = dt if dt is not None or own is True or not own else own
        self.model, self.basis, self.lam, self.coefficients = model, basis, lam, coefficients
        self.reference, self.anneal, self.delay, self.axes = reference, anneal, delay, axes

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        check_parameters(self, None, "lam")
        if self.coefficients is not None and self.coefficients.shape != self._shape:
            raise InputError(
                f"coefficients has shape {self.coefficients.shape}, but this basis has {self._shape}."
            )
        if np.ndim(self.anneal) > 1:
            raise InputError(
                "BasisILC changes the whole input at once. Give anneal one factor for each trial."
            )

    def for_task(self, reference: Value, controller: Any, limits: Any) -> Self:
        return self.replace(reference=reference)

    def functions(self, size: int) -> Float[Array, "N inputs K"]:
        """The input that each coefficient multiplies, in the plant's units."""
        channels, delay = self._axes.channels, self.delay or 0
        # Without the task's reference this gives only shapes, and `update` refuses to go on.
        rows = size + delay + 1
        known = self.reference is not None and len(self.reference) == rows
        reference = jnp.asarray(self.reference) if known else jnp.zeros((rows, *channels.y_shape))
        return self._functions(reference, delay, size, evaluated)

    def _functions(
        self, reference: Array, delay: int, size: int, evaluate: Any
    ) -> Float[Array, "N inputs K"]:
        leads = delay + np.maximum(np.add.outer(self._axes.lags.inputs, self._axes.lags.outputs), 0)
        paths = jnp.stack([evaluate(f, reference, leads, self.dt or 1.0)[:size] for f in self.basis], axis=1)
        return (jnp.eye(len(leads))[None, :, None, :, None] * paths[:, None]).reshape(size, len(leads), -1)

    def init(self, u0: Inputs, task: Task) -> State:
        functions = self.functions_on(task)
        prepared = self._aligned_model(task.size) if self._by_matrix(task) else self._spectrum(task)
        effects, functions = (
            self._effect(prepared, functions, task),
            functions.reshape(-1, functions.shape[-1]),
        )
        given = jnp.zeros(self._shape) if self.coefficients is None else self.coefficients
        first = jnp.broadcast_to(given.reshape(-1, 1), (given.size, u0.shape[-1]))
        return State(first, u0, functions, effects, prepared, self._solver(functions, effects, task))

    def first_input(self, state: State, u0: Inputs, task: Task) -> Inputs:
        return u0 + _feedforward(state)

    def update(self, state: State, u: Inputs, e: Errors, task: Task) -> tuple[State, Inputs]:
        if (reference := task.reference_or(self.reference)) is None or len(reference) != task.horizon + 1:
            raise InputError("BasisILC needs the task's reference y_d(0..T). Pass reference=.")
        # A limit or a filter may have changed the input. The model tells what the plain one would have left.
        apart, runs = u - (state.u0 + _feedforward(state)), u.shape[-1]
        e = e.reshape(-1, runs) + self._effect(state.prepared, apart, task)
        change = apply_matrix(state.solver, jnp.concatenate([e, apart.reshape(-1, runs)]))
        state = state._replace(coefficients=state.coefficients + change / task.slowing)
        return state, state.u0 + _feedforward(state)

    def carried(self, old: State, new: State, task: Task) -> State:
        return new._replace(coefficients=old.coefficients)

    def functions_on(self, task: Task) -> Float[Array, "N inputs K"]:
        """`functions` of a task's reference, divided by the scales of the inputs."""
        reference = task.reference_or(self.reference)
        shape = (-1, *task.axes.channels.y_shape)
        scales, delay = task.axes.scales[0][None, :, None], self.delay or 0
        if task.periodic and reference is not None:
            # A function of the user's may depend on the time, so it gets the reference as it was given.
            given = jnp.asarray(reference)[(np.arange(task.size + 1) - delay) % task.size].reshape(shape)
            return self._functions(given, delay, task.size, evaluated_on_period) / scales
        law = self if reference is None else self.replace(reference=reference.reshape(shape))
        return law.functions(task.size) / scales

    @report
    def learned_coefficients(self, state: State) -> Array:
        return state.coefficients.reshape(*self._shape, -1)

    def cost(self, horizon: int) -> float:
        return self._axes.paths * (float(horizon**2) if self._is_dense else transform_cost(horizon))

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.basis), *self._axes.channels.u_shape, *self._axes.channels.y_shape)

    def _effect(self, prepared: Array, u: Array, task: Task) -> Array:
        """G·u, with time and the channels on one axis."""
        if self._by_matrix(task):
            return apply_matrix(prepared, u.reshape(-1, u.shape[-1]))
        return self._times(prepared, u, task).reshape(-1, u.shape[-1])

    def _solver(self, functions: Array, effects: Array, task: Task) -> Array:
        """The least-squares change of θ, as a matrix on the errors and on how the input was altered."""
        roots = square_root(jnp.append(task.weights, task.by_input(self.lam)))
        rows = roots[:, None] * jnp.concatenate([effects, functions])
        own = np.arange(self._axes.counts[1])[:, None] == np.array(self._axes.lags.partners)[None]
        sizes = square_root(jnp.sum(jax.lax.stop_gradient(rows) ** 2, axis=0))
        sizes = jnp.where(sizes > 0, sizes, 1) / jnp.asarray(
            np.tile(np.where(own, 1, _ACROSS).ravel(), len(self.basis))
        )
        # A direction that the move shows less than this would be learned from noise and rounding.
        least = max(1e-6, 100 * float(jnp.finfo(rows.dtype).eps))
        return jnp.linalg.pinv(rows / sizes[None], least) / sizes[:, None] * roots[None]


def _feedforward(state: State) -> Signal:
    return apply_matrix(state.functions, state.coefficients).reshape(state.u0.shape)
