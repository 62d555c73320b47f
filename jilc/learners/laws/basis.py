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
from jilc.learners.axes import Axes
from jilc.learners.base import Signal, apply_matrix, square_root
from jilc.learners.basis_functions import USUAL, as_basis, evaluated
from jilc.learners.models import ModelLearner, is_problem, transform_cost
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.model_based import BasisSpace
from jilc.plants.base import as_sampling_time

_ACROSS = 0.01
"""Where a move cannot tell an axis's own coefficient from one between axes, this favours its own."""


class State(NamedTuple):
    """`functions` are the inputs that the coefficients multiply, and `effects` the model's response."""

    coefficients: Float[Array, "K *batch"]
    u0: Signal
    functions: Float[Array, "N*inputs K"]
    effects: Float[Array, "N*outputs K"]
    prepared: Array
    solver: Array
    updates: Any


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
        reference: the task's. A simulation or a rig fills it in.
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
    extrapolates: ClassVar[bool] = True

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
        if self.lam.shape not in ((), self._axes.channels.u_shape):
            raise InputError(f"lam has shape {self.lam.shape}. Give one number, or one for each input.")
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
        (p, m), lags, delay = self._axes.counts, self._axes.lags, self.delay or 0
        # Without the task's reference this gives only shapes, and `update` refuses to go on.
        reference = (
            self.reference
            if self._knows_task(size)
            else jnp.zeros((size + delay + 1, *self._axes.channels.y_shape))
        )

        def column(function: Any, j: int, i: int) -> Array:
            lead = delay + max(lags.inputs[j] + lags.outputs[i], 0)
            return (
                evaluated(function, jnp.asarray(reference), lead, self.dt or 1.0)[:size, i, None]
                * jnp.eye(m)[None, j]
            )

        return jnp.stack([column(f, j, i) for f in self.basis for j in range(m) for i in range(p)], axis=-1)

    def init(self, u0: Signal) -> State:
        size, batch = len(u0), u0.shape[1 + (self.axes is not None) :]
        functions = self.functions(size) / self._axes.scales[0][None, :, None]
        prepared = self._aligned_model(size) if self._is_dense else self._spectrum(size)
        effects, functions = self._effect(prepared, functions), functions.reshape(-1, functions.shape[-1])
        given = jnp.zeros(self._shape) if self.coefficients is None else self.coefficients
        first = jnp.broadcast_to(given.reshape(-1, *[1] * len(batch)), (given.size, *batch))
        return State(
            first,
            u0,
            functions,
            effects,
            prepared,
            self._solver(functions, effects, size),
            self._first_count(),
        )

    def first_input(self, state: State, u0: Signal) -> Signal:
        return u0 + apply_matrix(state.functions, state.coefficients).reshape(u0.shape)

    def update(self, state: State, u: Signal, e: Signal) -> tuple[State, Signal]:
        size, (updates, slowing) = len(u), self._slowing(state.updates, u)
        if not self._knows_task(size):
            raise InputError("BasisILC needs the task's reference y_d(0..T). Pass reference=.")
        # A limit or a filter may have changed the input. The model tells what the plain one would have left.
        apart = self._by_channel(u - self.first_input(state, state.u0))
        e = self._by_channel(e).reshape(-1, apart.shape[-1]) + self._effect(state.prepared, apart)
        change = apply_matrix(state.solver, jnp.concatenate([e, apart.reshape(-1, apart.shape[-1])]))
        learned = state.coefficients + change.reshape(state.coefficients.shape) / jnp.ravel(slowing)[0]
        state = state._replace(coefficients=learned, updates=updates)
        return state, self.first_input(state, state.u0)

    def carried(self, old: State, new: State) -> State:
        return new._replace(coefficients=old.coefficients, updates=old.updates)

    def learned_coefficients(self, state: State) -> Array:
        return state.coefficients.reshape(*self._shape, *state.coefficients.shape[1:])

    def cost(self, horizon: int) -> float:
        return self._axes.paths * (float(horizon**2) if self._is_dense else transform_cost(horizon))

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.basis), *(() if self.axes is None else self.axes.counts[::-1]))

    def _knows_task(self, size: int) -> bool:
        return self.reference is not None and len(self.reference) == size + (self.delay or 0) + 1

    def _effect(self, prepared: Array, u: Array) -> Array:
        """G·u, with time and the channels on one axis."""
        if self._is_dense:
            return apply_matrix(prepared, u.reshape(-1, u.shape[-1]))
        return self._times(prepared, u).reshape(-1, u.shape[-1])

    def _solver(self, functions: Array, effects: Array, size: int) -> Array:
        """The least-squares change of θ, as a matrix on the errors and on how the input was altered."""
        roots = square_root(jnp.append(self._weights(size), self._by_input(self.lam, size)))
        rows = roots[:, None] * jnp.concatenate([effects, functions])
        own = np.arange(self._axes.counts[1])[:, None] == np.array(self._axes.lags.partners)[None]
        sizes = square_root(jnp.sum(jax.lax.stop_gradient(rows) ** 2, axis=0))
        sizes = jnp.where(sizes > 0, sizes, 1) / jnp.asarray(
            np.tile(np.where(own, 1, _ACROSS).ravel(), len(self.basis))
        )
        # A direction that the move shows less than this would be learned from noise and rounding.
        least = max(1e-6, 100 * float(jnp.finfo(rows.dtype).eps))
        return jnp.linalg.pinv(rows / sizes[None], least) / sizes[:, None] * roots[None]
