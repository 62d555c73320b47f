"""JAX's default random bits, computed in one pass.

On a CPU, JAX makes a loop of the rounds at every call. That runs about as fast, but those loops nearly double
the time that a tuning takes to compile.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl, threefry_prng_impl
from jaxtyping import Array, PRNGKeyArray

# Threefry-2x32 with 20 rounds, of Salmon et al., "Parallel random numbers: as easy as 1, 2, 3" (2011).
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def unrolled(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key that draws the same numbers as `key`."""
    usual = jax.random.key_impl(key) == "threefry2x32" and jax.config.values["jax_threefry_partitionable"]
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_UNROLLED) if usual else key


@jax.jit
def _hashed(key: Array, counter: Array) -> tuple[Array, Array]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    high, low = jnp.broadcast_to(schedule[0], counter.shape), counter + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[1 - group % 2]:
            high = high + low
            low = (low << turn | low >> 32 - turn) ^ high
        high, low = high + schedule[group % 3], low + schedule[(group + 1) % 3] + np.uint32(group)
    return high, low


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    high, low = _hashed(key, jnp.arange(math.prod(shape), dtype=np.uint32).reshape(shape))
    if width == 64:
        return high.astype(np.uint64) << 32 | low.astype(np.uint64)
    return (high ^ low).astype(f"uint{width}")


_UNROLLED = define_prng_impl(
    key_shape=threefry_prng_impl.key_shape,
    seed=threefry_prng_impl.seed,
    split=threefry_prng_impl.split,
    fold_in=lambda key, data: jnp.stack(_hashed(key, jnp.asarray(data, np.uint32))),
    random_bits=_bits,
    name="jilc_threefry",
    tag="fry",
)
