"""Limits on the input and on its rate."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, in_working_precision, is_traced, parameter
from jilc.errors import InputError
from jilc.plants.channels import a_sample


class Limits(eqx.Module):
    """The limits of the actuator. Every input is clipped to them before it reaches the plant.

    On several axes, each limit is one number, or has an entry for each input.

    Args:
        u_min, u_max: the range of the input.
        rate: the largest change from one sample to the next.
        rest: the input just before each trial, from which the first change counts.
            A value outside the range counts as the nearest end.

    Examples:
        >>> jilc.Limits(u_min=-1, u_max=1, rate=0.75).apply([5.0, 5.0, -5.0]).tolist()
        [0.75, 1.0, 0.25]
    """

    u_min: Value = parameter("u_min", (0, 1), infinite=True, default=-np.inf)
    u_max: Value = parameter("u_max", (0, 1), infinite=True, default=np.inf)
    rate: Value = parameter("rate", (0, 1), sign="positive", infinite=True, default=np.inf)
    rest: Value = parameter("rest", (0, 1), default=0.0)

    def __check_init__(self) -> None:
        if len(self._lengths) > 1:
            raise InputError(
                f"The limits have {self._lengths} entries. Give each one, or one for each input."
            )
        for low, high in () if is_traced(self.u_min, self.u_max) else np.broadcast(self.u_min, self.u_max):
            if low >= high:
                raise InputError(f"u_min must be below u_max, but they are {low:g} and {high:g}.")

    @property
    def _lengths(self) -> list[int]:
        return sorted({len(x) for x in (self.u_min, self.u_max, self.rate, self.rest) if np.ndim(x)})

    def check_inputs(self, shape: tuple[int, ...]) -> None:
        """Raise `InputError` unless they suit an input that has this shape at each step."""
        if self._lengths not in ([], list(shape)):
            raise InputError(f"A limit has {self._lengths[0]} entries. Give {a_sample(shape, 'input')}.")

    def before_trial(self, shape: tuple[int, ...] = ()) -> Array:
        rest = jnp.clip(self.rest, self.u_min, self.u_max)
        return jnp.broadcast_to(rest, jnp.broadcast_shapes(shape, rest.shape))

    def clip(self, u: Array, previous: Array) -> Array:
        """The nearest input that may follow `previous`."""
        low = jnp.maximum(self.u_min, previous - self.rate)
        high = jnp.minimum(self.u_max, previous + self.rate)
        return jnp.where(u < low, low, jnp.where(u > high, high, u))

    def apply(self, u: Value) -> Float[Array, "T *inputs"]:
        """What the actuator makes of a whole input."""
        wanted = jnp.asarray(u, dtype=float)
        self.check_inputs(wanted.shape[1:])
        return _applied(self, wanted)


@jax.jit
def _applied(limits: Limits, wanted: Float[Array, "T *inputs"]) -> Float[Array, "T *inputs"]:
    limits = in_working_precision(limits)
    first = limits.before_trial(wanted.shape[1:])
    return jax.lax.scan(lambda last, u: (limits.clip(u, last),) * 2, first, wanted)[1]
