"""Which errors of a task count, and how those of outputs in different units add up to one score."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc import resources
from jilc.checks import Value, is_traced
from jilc.errors import InputError
from jilc.learners.task import Lags
from jilc.numerics.shapes import Signal
from jilc.plants.channels import Channels


class Sizes(NamedTuple):
    """Of a trial: the mean square and the peak of the scored error, the peak input, and those by channel."""

    power: Float[Array, " runs"]
    error: Float[Array, " runs"]
    input: Float[Array, " runs"]
    power_by_output: Float[Array, "outputs runs"]
    by_input: Float[Array, "inputs runs"]


class Scoring(NamedTuple):
    """The score is the root of the weighted mean of (error / scale)², where an input can reach."""

    horizon: int
    delay: int
    channels: Channels
    lags: Lags
    weights: Value | None
    scales: Value | None

    def all_round(self) -> "Scoring":
        """For a periodic task. The inputs of the period before reach its first errors, so all count."""
        outputs, inputs = self.channels.counts
        return self._replace(delay=0, lags=Lags.of((0,) * outputs, inputs))

    def counted(self) -> Float[Value, "T outputs"]:
        """The weight of each of e(1..T)."""
        reached = self.lags.reached(self.horizon - self.delay)
        reached = np.pad(reached, [(self.delay, 0), (0, 0)]).astype(np.float32)
        return reached if self.weights is None else reached * self.weights[1:].reshape(reached.shape)

    def factors(self) -> np.ndarray:
        """The score is the RMS of the errors from `delay` on, each times its factor. Concrete values only."""
        weights = np.asarray(self.counted(), float)
        return np.sqrt(weights / weights[self.delay :].mean()) / (
            1 if self.scales is None else self.scales[None]
        )

    def scored(self, errors: Value) -> np.ndarray:
        """Errors e(1..T), or their slopes along further axes, as the vector whose RMS is the score."""
        errors, rank = np.asarray(errors, float), 1 + len(self.channels.y_shape)
        factors = self.factors().reshape(*errors.shape[:rank], *[1] * (errors.ndim - rank))
        with np.errstate(invalid="ignore"):
            return (factors * errors)[self.delay :].reshape(-1, *errors.shape[rank:])

    def in_scales(self, y: Value) -> Value:
        """Outputs [samples, outputs], each divided by its scale."""
        return y if self.scales is None else y / self.scales[None]

    @property
    def divisors(self) -> Float[Value, "outputs #runs"] | float:
        return 1.0 if self.scales is None else self.scales.reshape(len(self.scales), -1)

    def sizes(self, error: Signal, total_input: Signal) -> Sizes:
        weights = jnp.asarray(self.counted(), error.dtype)[..., None]
        (squares, peak, by_input), share = _sums(error, total_input, weights), jnp.sum(weights, axis=0)
        scales = self.divisors
        power = jnp.sum(squares / scales**2, axis=0) / jnp.sum(share)
        by_output = squares / jnp.where(share > 0, share, 1)
        return Sizes(power, jnp.max(peak / scales, axis=0), jnp.max(by_input, axis=0), by_output, by_input)


def require_a_sample(scoring: Scoring) -> None:
    if not is_traced(scoring.weights) and not scoring.counted().any():
        raise InputError("The weights are zero on every sample that an input can reach. Give one a weight.")


@jax.custom_jvp
def _sums(error: Signal, total_input: Signal, weights: Signal) -> tuple[Array, ...]:
    """The weighted sum of squares and the peak of each error that has weight, and the peak of each input.

    An error with no weight counts only if it is not finite. The slopes are finite whatever the signals.
    """
    if resources.is_wide():
        return _reduced(error, total_input, weights)

    def add(found: Any, row: tuple[Array, ...]) -> tuple[Any, None]:
        e, u, weight = jnp.abs(row[0]), jnp.abs(row[1]), row[2]
        return (
            found[0] + weight * e * e,
            jnp.maximum(found[1], jnp.where(weight > 0, e, 0)),
            jnp.maximum(found[2], u),
        ), None

    # On a CPU, XLA vectorises this loop over the runs, and its own reductions not.
    zeros = tuple(jnp.zeros_like(x[0]) for x in (error, error, total_input))
    return jax.lax.scan(add, zeros, (error, total_input, weights))[0]


@_sums.defjvp
def _slopes(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    finite = tuple(jnp.where(jnp.isfinite(2 * x), x, 0) for x in primals)
    return _sums(*primals), jax.jvp(_reduced, finite, tangents)[1]


def _reduced(error: Signal, total_input: Signal, weights: Signal) -> tuple[Array, ...]:
    peaks = (jnp.max(jnp.abs(x), axis=0) for x in (jnp.where(weights > 0, error, 0), total_input))
    return jnp.sum(weights * error * error, axis=0), *peaks
