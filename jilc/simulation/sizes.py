"""The sizes of a trial's error and input, which make the learning curves."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jilc import layout
from jilc.learners.base import square_root
from jilc.simulation.scoring import Scoring


class Sizes(NamedTuple):
    """The mean square and the peak of the scored error, and the peak input.

    On several axes, each channel's too.
    """

    power: Array
    error: Array
    input: Array
    power_by_output: Array | None = None
    by_input: Array | None = None


def trial_sizes(error: Array, total_input: Array, scoring: Scoring) -> Sizes:
    if scoring.is_plain:
        return Sizes(*sizes(error, total_input, scoring.delay))
    if scoring.lags is None:
        error, total_input = error[:, None], total_input[:, None]
    weights = jnp.asarray(scoring.counted(), error.dtype)
    weights = weights.reshape(*weights.shape, *[1] * (error.ndim - 2))
    power, share = sizes(square_root(weights) * error, total_input, 0)[0], jnp.mean(weights, axis=0)
    _, peak, by_input = sizes((weights > 0) * error, total_input, 0)
    scales = 1.0 if scoring.scales is None else scoring.scales.reshape(share.shape)
    whole = (jnp.sum(power / scales**2, 0) / jnp.sum(share), jnp.max(peak / scales, 0), jnp.max(by_input, 0))
    return (
        Sizes(*whole)
        if scoring.lags is None
        else Sizes(*whole, power / jnp.where(share > 0, share, 1), by_input)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def sizes(error: Array, total_input: Array, delay: int) -> tuple[Array, ...]:
    """The mean square and the peak of the error that the input can reach, and the peak of the input.

    An error that is out of reach counts only if it is not finite. The slopes are finite whatever the signals.
    """
    if layout.is_wide():
        return _reduced(error, total_input, delay)

    def add(found: Any, row: tuple[Array, Array]) -> tuple[Any, None]:
        e, u = jnp.abs(row[0]), jnp.abs(row[1])
        return (found[0] + e * e, jnp.maximum(found[1], e), jnp.maximum(found[2], u)), None

    # On a CPU, XLA vectorises this loop over the batch, and its own reductions not.
    error = jnp.concatenate([0 * error[:delay], error[delay:]])
    total, *peaks = jax.lax.scan(
        add, tuple(jnp.zeros_like(x[0]) for x in (error, error, total_input)), (error, total_input)
    )[0]
    return total / (len(error) - delay), *peaks


@sizes.defjvp
def _slopes(delay: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Any, Any]:
    finite = tuple(jnp.where(jnp.isfinite(2 * x), x, 0) for x in primals)
    return sizes(*primals, delay), jax.jvp(functools.partial(_reduced, delay=delay), finite, tangents)[1]


def _reduced(error: Array, total_input: Array, delay: int) -> tuple[Array, ...]:
    power = jnp.mean(error[delay:] ** 2, axis=0) + jnp.sum(0 * error[:delay], axis=0)
    return power, *(jnp.max(jnp.abs(x), axis=0) for x in (error[delay:], total_input))
