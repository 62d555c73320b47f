"""The forms of a linear model: a matrix, an impulse response, or a state-space system."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, is_traced, real
from jilc.errors import InputError
from jilc.learners.base import AnnealingLearner
from jilc.learners.task import Task
from jilc.learners.tunable import LONG
from jilc.numerics.convolution import padded, spectrum_of, through, transposed
from jilc.numerics.small_matrices import product
from jilc.plants.base import Plant
from jilc.plants.channels import Channels
from jilc.plants.closed_loop import as_matrices, closed
from jilc.plants.linear.lti import from_lti
from jilc.plants.linear.realisation import realised_paths
from jilc.plants.linear.systems import Matrices, in_units, widened
from jilc.plants.stepwise import linear_system

_DIED = 0.01


def is_problem(given: Any) -> bool:
    return hasattr(given, "control_loop")


def as_model(given: Any) -> Value:
    """An array, or the matrices of `stepwise`."""
    if isinstance(given, Matrices):
        return as_matrices("model", given)
    if is_problem(given):
        given = closed(given.plant, given.control_loop().controller, given.reference)
    elif isinstance(given, tuple) and len(given) in (4, 5) and np.ndim(given[0]) == 2:
        given = from_lti((*given, True)[:5])
    elif hasattr(given, "dt") and not isinstance(given, Plant):
        if not given.dt:
            raise InputError("A model must be sampled. Pass jilc.from_lti(system, dt) for a continuous one.")
        given = from_lti(given)
    if not isinstance(given, Plant):
        return real("model", given, (1, 2, 3, 4))
    system, linear = linear_system(given)
    if not (is_traced(linear) or linear):
        raise InputError(
            "This model is not linear and constant in time. Pass jilc.linearise(problem, u), or use "
            "NonlinearILC."
        )
    return as_matrices("model", system)


class ModelLearner(AnnealingLearner):
    """A law that carries a linear model G of the plant: y(1..T) ≈ G·u(0..T-1)."""

    model: Value = eqx.field(converter=as_model)

    couples: ClassVar[bool] = True
    weighs: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not self._has_states and self.model.ndim == 4 and len(self.model) != self.model.shape[2]:
            raise InputError(
                f"A lifted model must be [T, outputs, T, inputs], but has shape {self.model.shape}."
            )
        if is_traced(model := self.model):
            return
        parts = [np.append(part, model.D) for part in (model.B, model.C)] if self._has_states else [model]
        if not all(part.any() for part in parts):
            raise InputError("model is all zeros, so nothing can be learned from it. See jilc.linearise.")

    @property
    def uses_model(self) -> bool:
        return True

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        (p, m), shape = self._axes.counts, np.shape(self.model.D if self._has_states else self.model)
        ys, us = self._axes.channels.y_shape, self._axes.channels.u_shape
        usual = [(horizon, *ys, *us), (horizon, *ys, horizon, *us)]
        whole = [*usual, (horizon, p, m), (horizon, p, horizon, m), (horizon * p, horizon * m)]
        if self._has_states and (shape or (1, 1)) != (p, m):
            raise InputError(
                f"The model has {Channels.of(*(shape or (1, 1))[::-1])}, but the task has "
                f"{self._axes.channels}."
            )
        if self._has_states or shape in whole:
            return
        # A longer response serves too, unless it seems to begin at y(0).
        longer = shape[0] > horizon and shape[1:] in ((*ys, *us), (p, m))
        if longer and (is_traced(self.model) or self.model[: 1 + (self.delay or 0)].any()):
            return
        raise InputError(
            f"model has shape {shape}, but the trial has T = {horizon} steps, with {self._axes.channels}. "
            f"Give an impulse response {list(usual[0])} from y(1) on, or a lifted matrix {list(usual[1])}."
        )

    def implied_inputs(self, outputs: int) -> int | None:
        if self._has_states:
            return widened(self.model).D.shape[1]
        if self.model.ndim == 2:
            return max(1, outputs * self.model.shape[1] // len(self.model))
        return self.model.shape[-1] if self.model.ndim > 2 else 1

    def stretched(self, horizon: int) -> Self:
        """An impulse response is cut.

        It is lengthened by a system that has it, or by zeros once it has died.
        """
        if self._has_states or self.model.ndim in (2, 4) or len(self.model) == horizon:
            return self
        paths = np.abs(self.model)
        if horizon < len(paths) or np.all(
            paths[-len(paths) // 10 :].max(axis=0) <= _DIED * paths.max(axis=0)
        ):
            return self.replace(
                model=np.pad(self.model, [(0, horizon), *[(0, 0)] * (paths.ndim - 1)])[:horizon]
            )
        system, miss = realised_paths(self.model)
        return self.replace(model=system) if miss < _DIED else self

    @property
    def _has_states(self) -> bool:
        return isinstance(self.model, Matrices)

    @property
    def _is_dense(self) -> bool:
        """On a short trial, the matrix of an impulse response is quicker than its FFT."""
        if self._has_states:
            return False
        return self.model.ndim in (2, 4) or len(self.model) * max(self._axes.counts) <= LONG

    # What follows is between the scaled signals.

    @property
    def _system(self) -> Matrices:
        return in_units(self.model, *self._axes.scales)

    def _blocks(self, horizon: int) -> Float[Array, "T outputs T inputs"]:
        (p, m), lag = self._axes.counts, jnp.arange(horizon)[:, None] - jnp.arange(horizon)[None]
        if self.model.ndim in (2, 4):
            blocks = jnp.swapaxes(jnp.reshape(self.model, (horizon, p, horizon, m)), 1, 2)
        else:
            response = jnp.reshape(jnp.asarray(self.model)[:horizon], (horizon, p, m))
            blocks = jnp.where(lag[..., None, None] >= 0, response[jnp.maximum(lag, 0)], 0)
        return jnp.swapaxes(self._axes.scaled(blocks), 1, 2)

    def _aligned_model(self, size: int) -> Float[Array, "all_errors all_inputs"]:
        blocks = self._blocks(size + (self.delay or 0))[-size:, :, :size]
        return blocks.reshape(size * blocks.shape[1], -1)

    def _response(self, size: int) -> Float[Array, "T outputs inputs"]:
        """From y(1) on, for `size` aligned samples. A matrix gives the mean of each diagonal."""
        horizon, (p, m) = size + (self.delay or 0), self._axes.counts
        if self._has_states:
            A, B, C, D = self._system
            return jnp.concatenate([D[None], _decay(A, B, C, horizon - 1)])
        if self.model.ndim in (1, 3):
            return self._axes.scaled(jnp.reshape(jnp.asarray(self.model)[:horizon], (horizon, p, m)))
        lag = jnp.arange(horizon)[:, None] - jnp.arange(horizon)[None]
        lower = jnp.where(lag[..., None, None] >= 0, jnp.swapaxes(self._blocks(horizon), 1, 2), 0)
        return (
            jnp.zeros((horizon, p, m)).at[jnp.abs(lag)].add(lower)
            / jnp.arange(horizon, 0.0, -1)[:, None, None]
        )

    def _folded(self, size: int) -> Float[Array, "T outputs inputs"]:
        """The lasting response to an impulse in every period of `size` samples, from y(1) on."""
        if self._has_states:
            A, B, C, D = self._system
            # Each sample fades a little, so that an integrator's gain on a constant is large but finite.
            eps = float(jnp.finfo(A.dtype).eps)
            A = (1 - max(eps**0.4 / size, 4 * eps)) * A
            with jax.default_matmul_precision("highest"):
                carried = jnp.linalg.matrix_power(A, size)
            lasting = jnp.linalg.solve(jnp.eye(len(A)) - carried, B)
            return jnp.roll(_decay(A, lasting, C, size), 1, 0).at[0].add(D)
        length = len(self.model) if self.model.ndim in (1, 3) else size
        response = padded(self._response(length - (self.delay or 0)), 0, -length % size)
        return response.reshape(-1, size, *response.shape[1:]).sum(0)

    def _spectrum(self, task: Task) -> Array:
        if task.periodic:
            return jnp.fft.rfft(jnp.roll(self._folded(task.size), -(self.delay or 0), axis=0), axis=0)
        return spectrum_of(self._response(task.size))

    def _times(
        self, spectrum: Array, x: Float[Array, "N inputs *runs"], task: Task
    ) -> Float[Array, "N outputs *runs"]:
        """G·x, aligned."""
        return through(spectrum, padded(x, 0, task.delay))[task.delay :]

    def _transposed(
        self, spectrum: Array, e: Float[Array, "N outputs *runs"], task: Task
    ) -> Float[Array, "N inputs *runs"]:
        """Gᵀ·e, aligned."""
        return through(transposed(spectrum), padded(e, task.delay, 0))[: len(e)]

    def _by_matrix(self, task: Task) -> bool:
        """A periodic task has a circulant model, which the FFT diagonalises."""
        return self._is_dense and not task.periodic


def _decay(A: Array, x: Array, C: Array, length: int) -> Array:
    """C·x, C·A·x, and so on."""
    return jax.lax.scan(lambda x, _: (product(A, x), product(C, x)), x, length=length)[1]


def transform_cost(horizon: int) -> float:
    """Of one product by FFT, in the units of `Learner.cost`."""
    return 4.0 * horizon * float(np.log2(2 * horizon))
