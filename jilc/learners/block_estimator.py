"""The paper's estimator with a block [outputs, inputs] in place of each number.

It serves several axes, and also one axis whose errors have weights or whose trials are cut short. It counts
the steps of `Lags`, in which every input shows at once. Signals are [steps, channels, runs].
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jilc.checks import Value
from jilc.learners.axes import shifted
from jilc.learners.base import Signal
from jilc.numerics import band, small_matrices, triangle


class Blocks(NamedTuple):
    """θ̂, and the trial that the next one is compared with. `known` marks the errors measured in that.

    `batch` has the shape over which the runs are laid out, and no content.
    """

    below: Any
    diagonal: Float[Array, "S outputs inputs runs"]
    u: Float[Array, "S inputs runs"]
    e: Float[Array, "S outputs runs"]
    known: Bool[Array, "S outputs runs"]
    batch: Bool[Array, " *batch"]


class BlockEstimator:
    """That of one law, on trials in which `size` inputs reach the output."""

    def __init__(self, law: Any, size: int) -> None:
        self.law, self.size, self.lags = law, size, law._axes.lags
        self.steps = size - min(min(self.lags.outputs), 0)
        self.width = law._kept(self.steps) - 1
        self.storage: Any = triangle if self.width + 1 >= self.steps else band

    def inputs(self, u: Array) -> Array:
        """From aligned samples to steps."""
        return jnp.stack([shifted(u[:, j], -lag, self.steps) for j, lag in enumerate(self.lags.inputs)], 1)

    def errors(self, e: Array) -> Array:
        return jnp.stack([shifted(e[:, i], lag, self.steps) for i, lag in enumerate(self.lags.outputs)], 1)

    def aligned(self, du: Array) -> Array:
        """Undo `inputs`."""
        return jnp.stack([shifted(du[:, j], lag, self.size) for j, lag in enumerate(self.lags.inputs)], 1)

    def weights(self) -> Float[Array, "S outputs 1"]:
        """Of the errors that were measured. The largest is 1, so that a weight only ever shortens a step."""
        weights, seen = self.law._weights(self.size)[..., None], self.law._seen
        return self.errors(weights / jnp.max(weights) * (1 if seen is None else seen[:, None]))

    def movable(self) -> Float[Array, "S inputs 1"]:
        return self.inputs(jnp.ones((self.size, len(self.lags.inputs), 1)))

    def field(self, value: Value) -> Float[Array, "S inputs 1"]:
        return self.law._by_input(value, self.steps)[..., None]

    def in_time(self, value: Value) -> Float[Array, "S 1 1"]:
        """What all channels share: one number, or one for each sample."""
        value = jnp.reshape(value, -1)
        return value[np.minimum(np.arange(self.steps), len(value) - 1), None, None]

    def first(self, u0: Signal) -> Blocks:
        u, rows = self.inputs(self.law._by_channel(u0)), np.arange(self.steps)[:, None]
        runs, outputs = u.shape[2:], len(self.lags.outputs)
        if self.storage is band:
            entries = self._initial(rows, rows - np.arange(1, self.width + 1)[None])
            below: Any = jnp.broadcast_to(entries[..., None], (*entries.shape, *runs))
        else:
            below = triangle.from_matrix(self._initial(rows, rows.T), runs)
        diagonal = jnp.broadcast_to(self.first_diagonal(), (self.steps, outputs, *u.shape[1:]))
        e = jnp.zeros((self.steps, outputs, *runs))
        return Blocks(
            below,
            self._capped(diagonal),
            u,
            e,
            jnp.zeros(e.shape, bool),
            jnp.zeros(u0.shape[1 + (self.law.axes is not None) :], bool),
        )

    def next(self, old: Blocks, u: Signal, e: Signal) -> Blocks:
        """eq15, for each output's row. A row changes only if its error was measured in both trials."""
        law, seen = self.law, self.law._seen
        u, e = law._by_channel(u), law._by_channel(e)
        known = self.errors(jnp.broadcast_to(True if seen is None else seen[:, None], e.shape))
        u, e, both = self.inputs(u), self.errors(e), known & old.known
        mu1, mu2 = self.field(law.mu1)[:, None], self.field(law.mu2)[:, None]
        keep = jnp.broadcast_to(jnp.where(both[:, :, None], mu1 / (mu1 + mu2), 1), old.diagonal.shape)
        reach = (1.0 if law.coupling is None else law.coupling[None, :, :, None]) / (mu1 + mu2)
        du = jnp.broadcast_to((u - old.u)[:, None], old.diagonal.shape)
        predicted = jnp.sum(keep * (self.storage.multiply(old.below, du) + old.diagonal * du), axis=2)
        squares = (u - old.u) ** 2
        if self.storage is band:
            energy = squares + jnp.sum(band.earlier(squares, self.width), axis=1)
        else:
            energy = jax.lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(u[0]), squares)[1]
        surprise = (old.e - e - predicted) / (1 + jnp.sum(reach * energy[:, None], axis=2))
        left = jnp.where(both, surprise, 0)[:, :, None] * reach
        below = self.storage.rank_one_update(old.below, keep, left, du)
        return Blocks(
            below, self._capped(self._reset(keep * old.diagonal + left * du)), u, e, known, old.batch
        )

    def matrix(self, estimate: Blocks) -> Float[Array, "S outputs S inputs runs"]:
        return jnp.swapaxes(self.storage.to_matrix(estimate.below, estimate.diagonal), 1, 2)

    def in_plant_units(self, estimate: Blocks) -> Float[Array, "N outputs N inputs runs"]:
        """θ̂ between the aligned signals, as `linearise` lays it out."""
        rows = [
            shifted(row, -lag, self.size)
            for row, lag in zip(jnp.swapaxes(self.matrix(estimate), 0, 1), self.lags.outputs, strict=True)
        ]
        by_input = self.aligned(jnp.moveaxis(jnp.stack(rows, 1), (2, 3), (0, 1)))
        inputs, outputs = self.law._axes.scales
        return (
            jnp.moveaxis(by_input, (0, 1), (2, 3)) * (outputs[:, None] / inputs[None])[None, :, None, :, None]
        )

    def carried(self, old: Blocks, new: Blocks) -> Blocks:
        """`new`, with the rows of `old` as far as both trials reach."""
        before = BlockEstimator(self.law, len(old.u) - self.steps + self.size)
        shared = min(self.steps, before.steps)
        if before.storage is band and self.storage is band:
            below: Any = new.below.at[:shared].set(old.below[:shared])
        else:
            whole = self.storage.to_matrix(*new[:2]).at[:shared, :shared]
            whole = whole.set(before.storage.to_matrix(*old[:2])[:shared, :shared])
            rows = np.arange(self.steps)[:, None]
            lagged = whole[rows, np.maximum(rows - np.arange(1, self.width + 1)[None], 0)]
            below = lagged if self.storage is band else triangle.from_matrix(whole, ())
        return new._replace(below=below, diagonal=new.diagonal.at[:shared].set(old.diagonal[:shared]))

    def _initial(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """The blocks of theta0 at these steps, between the scaled signals."""
        axes, theta0 = self.law._axes, jnp.asarray(self.law.theta0)
        (p, m), (rows, columns) = (
            axes.counts,
            (x[..., None, None] for x in np.broadcast_arrays(rows, columns)),
        )
        i, j = np.arange(p)[None, None, :, None], np.arange(m)[None, None, None]
        later, sooner = rows + np.take(self.lags.outputs, i), columns - np.take(self.lags.inputs, j)
        if self.law.axes is None:
            theta0 = theta0.reshape(
                [length for size in theta0.shape for length in (size, 1)] + [1] * (theta0.ndim == 1)
            )
        if theta0.ndim == 0:
            entries = theta0 * jnp.eye(p, m)[None, None]
        elif theta0.ndim == 2:
            entries = axes.scaled(theta0)[None, None]
        elif theta0.ndim == 3:
            lag = later - sooner
            entries = axes.scaled(
                jnp.where((lag >= 0) & (lag < len(theta0)), theta0[np.clip(lag, 0, len(theta0) - 1), i, j], 0)
            )
        else:  # Past an end of the trial, the blocks on that diagonal stay as they were.
            past = np.maximum(later - self.size + 1, 0) + np.minimum(sooner, 0)
            times = (np.clip(x - past, 0, self.size - 1) for x in (later, sooner))
            entries = axes.scaled(jnp.where(later >= sooner, theta0[next(times), i, next(times), j], 0))
        return jnp.where((rows >= columns) & (columns >= 0), entries, 0)

    def first_diagonal(self) -> Float[Array, "S outputs inputs 1"]:
        steps = np.arange(self.steps)[:, None]
        return self._initial(steps, steps)[:, 0, :, :, None]

    def _reset(self, diagonal: Array) -> Array:
        """eq010: a block D returns to D₀ unless the symmetric part of D·D₀⁻¹ is still above a floor."""
        law, first = self.law, self.first_diagonal()
        D, D0 = (jnp.moveaxis(x, 0, -1) for x in (diagonal, first))
        tall = len(D) > D.shape[1]
        D, D0 = (jnp.swapaxes(x, 0, 1) for x in (D, D0)) if tall else (D, D0)
        gram = small_matrices.product(D0, small_matrices.adjoint(D0))
        ratio = small_matrices.solve(gram, small_matrices.product(D0, small_matrices.adjoint(D)))
        floor = jnp.max(self.field(law.epsilon), axis=1)[:, 0]
        floor = floor / jnp.abs(first[:, 0, 0, 0]) if law.axes is None else floor
        symmetric = (ratio + small_matrices.adjoint(ratio)) / 2 - small_matrices.identity(ratio) * floor[
            None, None, None
        ]
        lost = small_matrices.pivots(symmetric) < 0
        if tall or law.coupling is None:
            lost = jnp.any(lost, axis=0, keepdims=True)
        else:  # Axes that share no input are reset apart.
            lost = jnp.any(
                (small_matrices.matmul(law.coupling, law.coupling.T) > 0)[:, :, None, None] & lost[None],
                axis=1,
            )
        return jnp.where(jnp.moveaxis(lost, -1, 0)[:, :, None], first, diagonal)

    def _capped(self, diagonal: Array) -> Array:
        """An input's column shrinks as a whole."""
        cap, size = self.field(self.law.theta_max)[:, None], jnp.max(jnp.abs(diagonal), axis=1, keepdims=True)
        return diagonal * (jnp.where(size > cap, cap, 1) / jnp.where(size > cap, size, 1))
