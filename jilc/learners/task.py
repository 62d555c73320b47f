"""What a law is told of its job. It is a value, and is passed to `init` and `update`."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jilc.checks import Value
from jilc.learners.axes import ONE, Axes
from jilc.numerics.shapes import Matrices
from jilc.plants.limits import Limits


class Task(eqx.Module):
    """What a law knows of its job, besides the signals of the last trial.

    Attributes:
        size: N = T - delay, the number of aligned samples.
        delay: the delay that all axes share.
        axes: the channels, with their further delays and their scales.
        weights: on the squared aligned errors. An error that comes before its axis can respond has none.
        reference: y_d(0..T), in the plant's units. None if `update` is called with no task.
        controller: the matrices of any feedback. A rig does not know them.
        limits: those of the plant's whole input, if it has any.
        measured: which aligned errors of the last trial were measured. None if no trial is ever cut short.
        slowing: the factor by which annealing shortens this update, for all steps or for each.
    """

    size: int = eqx.field(static=True)
    delay: int = eqx.field(static=True)
    axes: Axes
    weights: Float[Value, "N outputs"]
    slowing: Float[Value, "#N 1"]
    reference: Float[Value, "rows outputs"] | None = None
    controller: Matrices | None = None
    limits: Limits | None = None
    measured: Bool[Array, "N runs"] | None = None

    @classmethod
    def of(
        cls, learner: Any, size: int, reference: Value | None = None, weights: Value | None = None
    ) -> Self:
        """With a learner's delay and axes. `reference` and `weights` are shaped as a `Problem` takes them."""
        axes = learner.axes or ONE
        reached = axes.lags.reached(size).astype(float)
        weights = reached if weights is None else weights[-size:].reshape(size, -1) * reached
        reference = None if reference is None else reference.reshape(len(reference), -1)
        return cls(size, learner.delay or 0, axes, weights, np.ones((1, 1)), reference)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def horizon(self) -> int:
        """T, the number of steps in a trial."""
        return self.size + self.delay

    def by_input(self, value: Value, size: int | None = None) -> Float[Array, "steps inputs"]:
        """A parameter that is one number, or has one for each step, for each input, or for each of both."""
        value, inputs = jnp.asarray(value), self.axes.counts[1]
        if value.ndim < 2:
            value = value[:, None] if value.shape == (inputs,) else value.reshape(1, -1)
        return jnp.broadcast_to(held(value.T, size or self.size), (size or self.size, inputs))

    def reference_or(self, own: Value | None) -> Float[Value, "rows outputs"] | None:
        """The task's reference, or else a law's own."""
        return self.reference if self.reference is not None or own is None else own.reshape(len(own), -1)


def held(values: Float[Value, "given *rest"], size: int) -> Float[Array, "size *rest"]:
    """The first `size` rows. The last row stands for any that are missing."""
    if len(values) >= size:
        return jnp.asarray(values[:size])
    rest = jnp.broadcast_to(values[-1:], (size - len(values) + 1, *values.shape[1:]))
    return rest if len(values) == 1 else jnp.concatenate([values[:-1], rest])
