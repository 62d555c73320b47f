"""Functions of single runs, over a batch of them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jilc import resources


def each_run(function: Callable[..., PyTree], *signals: PyTree) -> PyTree:
    """A function of single runs, over the last axis of its arguments.

    On a CPU the runs take turns: each then stops iterating when it is done, and batched LAPACK calls, which
    can starve several devices of threads, never occur.
    """
    rows = jax.tree.map(lambda signal: jnp.moveaxis(signal, -1, 0), signals)
    found = (
        jax.vmap(function)(*rows) if resources.is_wide() else jax.lax.map(lambda row: function(*row), rows)
    )
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), found)
