"""Limits on the input and on its rate."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError


class Limits(eqx.Module):
    """The limits of the actuator. Every input is clipped to them before it reaches the plant.

    Args:
        u_min, u_max: the range of the input.
        rate: the largest change from one sample to the next.
        rest: the input just before each trial, from which the first change counts.
            A value outside the range counts as the nearest end.

    Examples:
        >>> jilc.Limits(u_min=-1, u_max=1, rate=0.75).apply([5.0, 5.0, -5.0]).tolist()
        [0.75, 1.0, 0.25]
    """

    u_min: Value = parameter("u_min", infinite=True, default=-np.inf)
    u_max: Value = parameter("u_max", infinite=True, default=np.inf)
    rate: Value = parameter("rate", sign="positive", infinite=True, default=np.inf)
    rest: Value = parameter("rest", default=0.0)

    def __check_init__(self) -> None:
        if not is_traced(self.u_min, self.u_max) and self.u_min >= self.u_max:
            raise InputError(f"u_min must be below u_max, but they are {self.u_min:g} and {self.u_max:g}.")

    def before_trial(self) -> Array:
        return jnp.clip(self.rest, self.u_min, self.u_max)

    def clip(self, u: Array, previous: Array) -> Array:
        """The nearest input that may follow `previous`."""
        low = jnp.maximum(self.u_min, previous - self.rate)
        high = jnp.minimum(self.u_max, previous + self.rate)
        return jnp.where(u < low, low, jnp.where(u > high, high, u))

    def apply(self, u: Value) -> Float[Array, " T"]:
        """What the actuator makes of a whole input."""
        wanted = jnp.asarray(u, dtype=float)
        return jax.lax.scan(lambda last, v: (self.clip(v, last),) * 2, self.before_trial(), wanted)[1]
