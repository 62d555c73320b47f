"""The stated limit on the memory that one request may need."""

import math
import os
from typing import Any

import jax

from jilc.errors import InputError

VARIABLE = "JILC_MEMORY_GIB"
DEFAULT_GIB = 8.0


def limit() -> float:
    """The limit in bytes."""
    text = os.environ.get(VARIABLE, str(DEFAULT_GIB))
    try:
        gib = float(text)
    except ValueError:
        gib = math.nan
    if not gib > 0:
        raise InputError(f"{VARIABLE} must be a positive number of GiB, but is {text!r}.")
    return gib * 2**30


def require(size: float, what: str) -> None:
    """Refuse, before anything is allocated, a request that would need `size` bytes."""
    if size > limit():
        raise InputError(
            f"{what} would need about {size / 2**30:,.1f} GiB of memory; the limit is "
            f"{limit() / 2**30:g} GiB. Ask for less, or raise the environment variable {VARIABLE}."
        )


def size_of(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
