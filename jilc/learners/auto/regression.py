"""Fit the model of `AutoILC` to the remembered trials, by Bayesian linear regression on its features.

The bumps are a Gaussian process on inducing points. The size of every part, and of the noise, is the one that
makes the trials most probable. So what the data do not ask for fades out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jilc.learners.auto.memory import Memory
from jilc.learners.auto.model import (
    BUMPS,
    SPANS,
    Model,
    Output,
    Shape,
    bell,
    coordinates,
    filtered,
    pasts,
    steady_gains,
)
from jilc.learners.auto.repeating import Trials, Variances, present_residual, volume
from jilc.numerics.cholesky import inverse_root
from jilc.numerics.small_matrices import matmul

_TIMES = 128
"""The sizes are chosen on at most so many times of each trial. The weights are then fitted to all."""

_ROUNDS, _STEPS = 2, 14


class _Sizes(NamedTuple):
    """As logarithms, for one output. The signals are scaled to the probe and to the largest error.

    A linear weight has the size of its signal (an output, an input, a reference or the start) times its own.
    """

    signals: Any
    each: Any
    bumps: Any
    spans: Any
    sharpness: Any
    haste: Any
    noise: Any
    repeating: Any
    misfit: Any
    walk: Any

    @property
    def variances(self) -> Variances:
        parts = (jnp.exp(2 * x) for x in (self.noise, self.repeating, self.misfit, self.walk))
        return Variances(*parts, trend=jnp.zeros(()))  # type: ignore[misc]

    @property
    def of_weights(self) -> Array:
        linear, bumps = (self.signals[:, None] + self.each).ravel(), jnp.full(BUMPS, self.bumps)
        return jnp.exp(jnp.concatenate([linear, bumps, jnp.repeat(self.spans.ravel(), SPANS), jnp.zeros(1)]))


def _usual(size: int, p: int, m: int, places: int) -> tuple[_Sizes, _Sizes]:
    """The sizes that are expected before any trial, and how far off each may be."""
    signals, gains = np.r_[[0.0] * p, [-2.0] * m, [-3.0] * p, -2.0], steady_gains(size)
    each = np.tile(-0.3 * np.arange(len(gains)) - np.log(gains), (len(signals), 1))
    spans, sharpness = np.full((2, p + m), -5.0), np.full(places, -1.0)
    mean = _Sizes(signals, each, -4.0, spans, sharpness, np.full(2, 1.5), -5.0, -4.0, np.full(2, -4.0), -8.0)
    # Smooth trials leave spare poles open. They come out stable if the weights on the outputs are the least
    # in one smooth norm (Kumaresan and Tufts, 1982), so those get next to no sizes of their own.
    own = np.where(signals == 0, 0.05, 1.0)[:, None]
    doubt = _Sizes(np.where(signals == 0, 1.0, 3.0), own, 3.0, 3.0, 1.5, 0.5, 4.0, 4.0, 3.0, 4.0)
    return mean, jax.tree.map(lambda x, like: np.broadcast_to(x, np.shape(like)), doubt, mean)


class _Rows(NamedTuple):
    """A row for each time and slot."""

    linear: Float[Array, "times slots signals filters"]
    where: Float[Array, "times slots coordinates"]
    y: Float[Array, "times slots outputs"]
    seen: Bool[Array, "times slots"]


class _Regression(NamedTuple):
    """For one `output`, with the bumps at given `centres`."""

    trials: Trials
    output: Array
    middle: Array
    spread: Array
    centres: Array

    def shape(self, sizes: _Sizes) -> Shape:
        picks = jnp.stack([len(self.middle) - 1, self.output])
        schedule = (jnp.arange(len(self.middle))[:, None] == picks[None]) / (12**0.5 * self.spread[:, None])
        sharpness = jnp.exp(sizes.sharpness) / self.spread
        return Shape(self.middle, self.centres, sharpness, schedule, jnp.exp(sizes.haste))

    def table(self, sizes: _Sizes, rows: _Rows) -> Float[Array, "times slots columns"]:
        """The features, in units of their weights' sizes, and in the last column the output."""
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rows)
        latest, y = flat.linear[:, : sizes.spans.shape[1], 0], flat.y[:, self.output, None]
        features = [flat.linear.reshape(len(y), -1), self.shape(sizes).features(flat.where, latest)]
        table = jnp.hstack([*features, jnp.ones_like(y), y]) * jnp.append(sizes.of_weights, 1)[None]
        return table.reshape(*rows.seen.shape, -1)

    def whitened(self, sizes: _Sizes, rows: _Rows) -> tuple[Float[Array, "rows columns"], Array]:
        """The table with independent residuals of size 1, and the logarithm of the volume that this took."""
        root = self.trials.whitening(sizes.variances)
        table = jnp.einsum("jk,tkf->tjf", root, self.table(sizes, rows), precision="highest")
        return (table * rows.seen[..., None]).reshape(rows.seen.size, -1), jnp.sum(
            volume(root)[None] * rows.seen
        )

    def kernel(self, sizes: _Sizes) -> Float[Array, "bumps bumps"]:
        """The inverse covariance of the bumps' weights."""
        z = self.centres * self.shape(sizes).sharpness[None]
        return bell(jnp.sum((z[:, None] - z[None]) ** 2, -1)) + (1e-7 + _rounding(z)) * jnp.eye(BUMPS)

    def slope(self, sizes: _Sizes, rows: _Rows) -> _Sizes:
        """That of the negative logarithm of the trials' probability."""
        ((table, _), kernel), back = jax.vjp(lambda x: (self.whitened(x, rows), self.kernel(x)), sizes)
        bumps = slice(sizes.each.size, sizes.each.size + BUMPS)
        weights, root = _solved(matmul(table.T, table), kernel, bumps.start)
        covariance, both, prior = matmul(root.T, root), jnp.append(weights, -1), inverse_root(kernel)
        second = covariance + jnp.outer(weights, weights)
        rounded = jnp.pad(covariance + jnp.diag(_rounding(table) * jnp.diag(second)), (0, 1))
        by_table = matmul(table, rounded) + jnp.outer(matmul(table, both), both)
        return back(((by_table, jnp.ones(())), (second[bumps, bumps] - matmul(prior.T, prior)) / 2))[0]


def _rounding(like: Array) -> float:
    """The share of a diagonal that is added to it, so that rounding leaves a matrix positive definite."""
    return 100 * float(jnp.finfo(like.dtype).eps)


def _solved(products: Array, kernel: Array, start: int) -> tuple[Array, Array]:
    """The weights, and the root of their covariance. The bumps' weights begin at `start`."""
    gram = products[:-1, :-1]
    prior = jax.lax.dynamic_update_slice(jnp.eye(len(gram)), kernel, (start, start))
    root = inverse_root(gram + prior + jnp.diag(_rounding(gram) * jnp.diag(gram)))
    return matmul(root.T, matmul(root, products[:-1, -1])), root


def some_times(size: int, count: int) -> np.ndarray:
    """At most `count`, spread evenly over the trial, but with no period of their own."""
    places = np.arange(count) + np.arange(count) * (5**0.5 - 1) / 2 % 1
    return np.arange(size) if size <= count else np.unique((places * size / count).astype(int))


def fitted(memory: Memory, best: Array, now: Array, before: Float[Array, " channels"] | None) -> Model:
    """The model after trial `now`. It is most accurate near the slot `best`. Periods have no `before`."""
    (_, size, p), m = memory.y.shape, memory.u.shape[-1]
    apart = [memory.mean_square(x - x[best][None]).mean(-1) for x in (memory.u, memory.y)]
    distance = jnp.mean(jnp.stack([x / jnp.where(x.max() > 0, x.max(), 1) for x in apart]), 0)
    present = (memory.move == memory.move[best]) & (memory.repeats > 0)
    trials = Trials(memory.repeats, distance, now - memory.when, memory.move, present)
    # With the longest trials first, one triangle whitens every time, whichever trials reach it.
    order = jnp.lexsort((distance, -memory.length))
    trials, rows = jax.tree.map(lambda x: x[order], trials), _rows(memory.take(order), before)
    few = jax.tree.map(lambda x: x[some_times(size, _TIMES)], rows)
    share = (few.seen / jnp.maximum(few.seen.sum(), 1))[..., None]
    middle = jnp.sum(share * few.where, (0, 1))
    spread = jnp.sqrt(jnp.sum(share * (few.where - middle[None, None]) ** 2, (0, 1)) + 1e-12)
    stretches = jax.tree.map(lambda x: _in_stretches(x, len(few.y)), rows)

    def fit(output: Array) -> tuple[Any, ...]:
        regression = _Regression(trials, output, middle, spread, middle[None])
        sizes, chosen = _most_probable(regression, few, *_usual(size, p, m, len(middle)))
        regression = regression._replace(centres=few.where.reshape(-1, len(middle))[chosen])

        def add(products: Array, rows: _Rows) -> tuple[Array, None]:
            table = regression.whitened(sizes, rows)[0]
            return products + matmul(table.T, table), None

        products = jax.lax.scan(add, jnp.zeros((len(sizes.of_weights) + 1,) * 2), stretches)[0]
        weights = _solved(products, regression.kernel(sizes), sizes.each.size)[0]
        residuals = jax.lax.map(
            lambda x: matmul(regression.table(sizes, x), jnp.append(-weights, 1)), stretches
        )
        residuals = _completed(trials, sizes.variances, residuals.reshape(-1, len(order))[:size], rows.seen)
        offset, doubt = present_residual(trials, sizes.variances, residuals)
        weights = weights * sizes.of_weights
        linear = weights[: sizes.each.size].reshape(sizes.each.shape)
        f = Output(linear[: p + m], weights[sizes.each.size : -1], regression.shape(sizes))
        known = jnp.sum(rows.linear[:, jnp.argmax(order == best), p + m :] * linear[None, p + m :], (1, 2))
        slopes = jax.vmap(jax.vmap(jax.grad(lambda past, time: f(past, time, p))))(
            few.linear[:, :, : p + m], few.where[..., -1]
        )
        return (
            f,
            offset + known + weights[-1],
            jnp.sum(slopes * share[..., None], (0, 1)),
            jnp.exp(sizes.noise),
            doubt,
        )

    return Model(*jax.lax.map(fit, jnp.arange(p)), before=before)  # type: ignore[misc, arg-type]


def _rows(memory: Memory, before: Array | None) -> _Rows:
    """Under feedback the reference is an input too. An impulse stands for the state at the start."""
    u, y, reference = (jnp.swapaxes(x, 0, 1) for x in memory[:3])
    (size, slots, outputs), past = y.shape, pasts(u, y, before)
    known = jnp.concatenate([reference, jnp.zeros((size, slots, 1)).at[0].set(float(before is not None))], -1)
    linear = jnp.concatenate(
        [past, filtered(known, None if before is None else known[0].at[:, -1].set(0))], 2
    )
    time = jnp.broadcast_to(jnp.arange(size)[:, None] / size, (size, slots))
    return _Rows(linear, coordinates(past, time, outputs), y, memory.seen.T)


def _in_stretches(x: Array, length: int) -> Array:
    """So that no table of the whole of a long trial is ever held. The rows that fill it up are not `seen`."""
    return jnp.pad(x, [(0, -len(x) % length), *[(0, 0)] * (x.ndim - 1)]).reshape(-1, length, *x.shape[1:])


def _completed(trials: Trials, parts: Variances, residuals: Array, seen: Array) -> Array:
    """Where a trial was cut short, its residual is the one that the longer trials expect."""
    root = trials.whitening(parts)
    expected = matmul(matmul(residuals, root.T) * seen, matmul(root, trials.bearing(parts)))
    return jnp.where(seen, residuals, expected[:, None])


def _most_probable(regression: _Regression, rows: _Rows, mean: _Sizes, doubt: _Sizes) -> tuple[_Sizes, Array]:
    """The sizes, by Rprop, and the rows on which the bumps stand.

    Rprop reads only the sign of a slope. So the result is constant between jumps, and its derivative is zero.
    """
    regression, rows = jax.lax.stop_gradient((regression, rows))
    (usual, unravel), width = (
        ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), mean)),
        ravel_pytree(doubt)[0],
    )
    places, worth = (
        rows.where.reshape(rows.seen.size, -1),
        rows.seen / (1 + 5.0 * regression.trials.distance[None]),
    )

    def round_(carry: Any, _: None) -> tuple[Any, Array]:
        chosen = _far_apart(
            places * (jnp.exp(0.7 * unravel(carry[0]).sharpness) / regression.spread)[None], worth.ravel()
        )

        def step(carry: Any, _: None) -> tuple[Any, None]:
            x, lengths, last = carry
            slope = ravel_pytree(regression._replace(centres=places[chosen]).slope(unravel(x), rows))[0]
            slope += (x - usual) / width**2
            sign = jnp.where(jnp.abs(slope) > 1e-2, jnp.sign(slope), 0)
            turned = sign * last < 0
            lengths = jnp.minimum(lengths * jnp.where(turned, 0.5, jnp.where(sign * last > 0, 1.2, 1)), 1)
            sign = jnp.where(turned, 0, sign)
            return (jnp.clip(x - lengths * sign, usual - 3 * width, usual + 3 * width), lengths, sign), None

        x, lengths, last = carry
        return jax.lax.scan(step, (x, jnp.maximum(lengths, 0.1), last), length=_STEPS)[0], chosen

    (x, *_), chosen = jax.lax.scan(round_, (usual, jnp.full_like(usual, 0.4), 0 * usual), length=_ROUNDS)
    return unravel(x), chosen[-1]


def _far_apart(points: Array, worth: Array) -> Array:
    """Each next one is the farthest from those before it, weighted by its worth."""

    def farthest(gaps: Array, _: None) -> tuple[Array, Array]:
        i = jnp.argmax(gaps * worth)
        return jnp.minimum(gaps, jnp.sum((points - points[i][None]) ** 2, 1)), i

    return jax.lax.scan(farthest, jnp.full(len(points), 1e6, points.dtype), length=BUMPS)[1]
