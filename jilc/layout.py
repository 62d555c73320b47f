"""How work is laid out on a device: narrow for a CPU, or wide for an accelerator."""

import os
from typing import Any

import jax

from jilc.checks import choice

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
