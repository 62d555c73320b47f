"""How work is laid out on a device, narrow for a CPU or wide for an accelerator, and its limit on memory."""

import math
import os
from typing import Any

import jax

from jilc.checks import choice
from jilc.errors import InputError

LAYOUTS = ("auto", "narrow", "wide")
VARIABLE = "JILC_LAYOUT"

# JAX keeps the compiled programs of different values apart.
_CHOSEN = jax.make_user_context(None)


def choose(layout: str) -> None:
    _CHOSEN.set_global(choice("layout", layout, LAYOUTS))


def using(layout: str) -> Any:
    """A context manager, within which this layout is used."""
    return _CHOSEN(choice("layout", layout, LAYOUTS))


def is_wide() -> bool:
    chosen = _CHOSEN.value or choice(VARIABLE, os.environ.get(VARIABLE) or "auto", LAYOUTS)
    return jax.default_backend() != "cpu" if chosen == "auto" else chosen == "wide"


MEMORY_VARIABLE = "JILC_MEMORY_GIB"
_USUAL_GIB = 8.0


def memory_limit() -> float:
    """The limit in bytes."""
    text = os.environ.get(MEMORY_VARIABLE, str(_USUAL_GIB))
    try:
        gib = float(text)
    except ValueError:
        gib = math.nan
    if not gib > 0:
        raise InputError(f"{MEMORY_VARIABLE} must be a positive number of GiB, but is {text!r}.")
    return gib * 2**30


def require_memory(size: float, what: str) -> None:
    """Refuse, before anything is allocated, a request that would need `size` bytes."""
    if size > memory_limit():
        raise InputError(
            f"{what} would need about {size / 2**30:,.1f} GiB of memory; the limit is "
            f"{memory_limit() / 2**30:g} GiB. Ask for less, or raise the environment variable "
            f"{MEMORY_VARIABLE}."
        )


def size_of(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
