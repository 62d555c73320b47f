"""A trial counted in the steps of `Lags`, in which every input shows at once."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from jilc.checks import Value
from jilc.learners.axes import shifted
from jilc.learners.task import Task, held
from jilc.numerics import band, triangle
from jilc.numerics.shapes import Signal


class Steps:
    """Where all axes have the same delay, the steps are the aligned samples.

    Attributes:
        count: S, the number of steps.
        width: how many earlier inputs each row of the estimate keeps.
        storage: the module, `triangle` or `band`, that holds those.
    """

    def __init__(self, task: Task, kept: int | None = None) -> None:
        self.task, self.lags = task, task.axes.lags
        self.count = task.size - min(*self.lags.outputs, 0)
        self.width = min(kept or self.count, self.count) - 1
        self.storage: Any = triangle if self.width + 1 == self.count else band

    def of_inputs(self, u: Signal) -> Signal:
        return shifted(u, np.negative(self.lags.inputs), self.count)

    def of_errors(self, e: Shaped[Array, "N outputs runs"]) -> Shaped[Array, "S outputs runs"]:
        return shifted(e, self.lags.outputs, self.count)

    def aligned(self, du: Signal) -> Signal:
        """Undo `of_inputs`."""
        return shifted(du, self.lags.inputs, self.task.size)

    def measured(self) -> Bool[Array, "S outputs #runs"]:
        shape, measured = (self.task.size, len(self.lags.outputs), 1), self.task.measured
        return self.of_errors(jnp.ones(shape, bool) & (True if measured is None else measured[:, None]))

    def weights(self) -> Float[Array, "S outputs #runs"]:
        """Of the errors that were measured. The largest is 1, so that a weight only ever shortens a step."""
        weights = self.task.weights / self.task.weights.max()
        return self.of_errors(jnp.asarray(weights)[..., None]) * self.measured()

    def movable(self) -> Float[Array, "S inputs 1"]:
        return self.of_inputs(jnp.ones((self.task.size, len(self.lags.inputs), 1)))

    def by_input(self, value: Value) -> Float[Array, "S inputs 1"]:
        return self.task.by_input(value, self.count)[..., None]

    def shared(self, value: Value) -> Float[Array, "S 1 1"]:
        """What all channels share: one number, or one for each sample."""
        return held(jnp.reshape(value, (-1, 1, 1)), self.count)

    def blocks(self, theta0: Value, rows: Array, columns: Array) -> Float[Array, "a b outputs inputs 1"]:
        """An initial estimate in any of its forms, at these steps and between the scaled signals."""
        axes, theta0, size = self.task.axes, jnp.asarray(theta0), self.task.size
        (p, m), (rows, columns) = axes.counts, (x[..., None, None] for x in (rows, columns))
        i, j = np.arange(p)[None, None, :, None], np.arange(m)[None, None, None]
        later, sooner = rows + np.take(self.lags.outputs, i), columns - np.take(self.lags.inputs, j)
        times = theta0.ndim - len((*axes.channels.y_shape, *axes.channels.u_shape))
        if theta0.ndim == 0:
            entries = theta0 * jnp.eye(p, m)[None, None]
        elif times == 0:
            entries = axes.scaled(theta0)[None, None]
        elif times == 1:
            lag, response = later - sooner, theta0.reshape(-1, p, m)
            entries = axes.scaled(
                response.at[lag, i, j].get(mode="fill", fill_value=0, wrap_negative_indices=False)
            )
        else:  # Past an end of the trial, the blocks on that diagonal stay as they were.
            past = jnp.maximum(later - size + 1, 0) + jnp.minimum(sooner, 0)
            t, s = (jnp.clip(x - past, 0, size - 1) for x in (later, sooner))
            lifted = theta0.reshape(len(theta0), p, -1, m)
            entries = axes.scaled(jnp.where(later >= sooner, lifted[t, i, s, j], 0))
        return jnp.where((rows >= columns) & (columns >= 0), entries, 0)[..., None]

    def diagonal(self, theta0: Value) -> Float[Array, "S outputs inputs 1"]:
        steps = jnp.arange(self.count)[:, None]
        return self.blocks(theta0, steps, steps)[:, 0]

    def in_plant_units(self, matrix: Array) -> Float[Array, "N outputs N inputs runs"]:
        """An estimate [S, S, outputs, inputs, runs], between the aligned signals as `linearise` has it."""
        by_output = shifted(jnp.swapaxes(matrix, 1, 2), np.negative(self.lags.outputs), self.task.size)
        by_input = jnp.moveaxis(
            shifted(jnp.moveaxis(by_output, (2, 3), (0, 1)), self.lags.inputs, self.task.size), (0, 1), (2, 3)
        )
        inputs, outputs = self.task.axes.scales
        return by_input * (outputs[:, None] / inputs[None])[None, :, None, :, None]
