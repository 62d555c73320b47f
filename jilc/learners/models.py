"""The forms of a linear model: a matrix, an impulse response, or a state-space system."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, is_traced, real
from jilc.errors import InputError
from jilc.learners.annealing import AnnealingLearner
from jilc.learners.base import Signal, lifted
from jilc.learners.convolution import filtered, padded, spectrum_of
from jilc.learners.tunable import LONG
from jilc.plants.base import Plant
from jilc.plants.closed_loop import as_matrices, closed
from jilc.plants.linear_systems import Matrices, control
from jilc.plants.lti import from_lti
from jilc.plants.stepwise import linear_system


def is_problem(given: Any) -> bool:
    return hasattr(given, "surroundings")


def as_model(given: Any) -> Value:
    """An array, or the matrices of `stepwise`."""
    if isinstance(given, Matrices):
        return as_matrices("model", given)
    if is_problem(given):
        given = closed(given.plant, given.surroundings().controller, given.reference)
    elif isinstance(given, tuple) and len(given) in (4, 5) and np.ndim(given[0]) == 2:
        given = from_lti((*given, True)[:5])
    elif hasattr(given, "dt") and not isinstance(given, Plant):
        if not given.dt:
            raise InputError("A model must be sampled. Pass jilc.from_lti(system, dt) for a continuous one.")
        given = from_lti(given)
    if not isinstance(given, Plant):
        return real("model", given, (1, 2))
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

    def __check_init__(self) -> None:
        if not self._has_states and len(set(self.model.shape)) > 1:
            raise InputError(f"A matrix model must be [T, T], but has shape {self.model.shape}.")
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
        if not self._has_states and len(self.model) != horizon:
            raise InputError(
                f"model has shape {self.model.shape}, but the trial has T = {horizon} steps. Give "
                f"{horizon} samples of the impulse response, from y(1) on, or a square matrix of that size."
            )

    @property
    def _has_states(self) -> bool:
        return isinstance(self.model, Matrices)

    @property
    def _is_dense(self) -> bool:
        """On a short trial, the matrix of an impulse response is quicker than its FFT."""
        return not self._has_states and (self.model.ndim == 2 or len(self.model) <= LONG)

    def _aligned_model(self, size: int) -> Float[Array, "N N"]:
        delay = self.delay or 0
        return lifted(self.model, size + delay)[delay:, :size]

    def _response(self, size: int) -> Float[Array, " T"]:
        """From y(1) on, for `size` aligned samples. A matrix gives the mean of each diagonal."""
        horizon = size + (self.delay or 0)
        if self._has_states:
            impulse = (jnp.arange(horizon) == 0).astype(float)
            return jax.lax.scan(
                lambda x, u: control(self.model, x, u), jnp.zeros(len(self.model.B)), impulse
            )[1]
        if self.model.ndim == 1:
            return jnp.asarray(self.model)
        lag = jnp.arange(horizon)[:, None] - jnp.arange(horizon)[None]
        return jnp.zeros(horizon).at[jnp.abs(lag)].add(jnp.tril(self.model)) / jnp.arange(horizon, 0.0, -1)

    def _spectrum(self, size: int) -> Array:
        return spectrum_of(self._response(size))

    def _times(self, spectrum: Array, x: Signal) -> Signal:
        """G·x, aligned."""
        return filtered(spectrum, padded(x, 0, self.delay or 0))[self.delay or 0 :]

    def _transposed(self, spectrum: Array, e: Signal) -> Signal:
        """Gᵀ·e, aligned."""
        return filtered(spectrum.conj(), padded(e, self.delay or 0, 0))[: len(e)]


def transform_cost(horizon: int) -> float:
    """Of one product by FFT, in the units of `Learner.cost`."""
    return 4.0 * horizon * float(np.log2(2 * horizon))
