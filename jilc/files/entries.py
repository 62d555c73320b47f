"""Take checked values out of a stored document. Each message completes "... is damaged: "."""

from typing import Any

import numpy as np

from jilc.checks import real
from jilc.errors import InputError
from jilc.files.documents import with_infinities


def entry_of(table: Any, key: str, kind: Any = object) -> Any:
    if not isinstance(table, dict) or key not in table:
        raise InputError(f"the key {key!r} is missing.")
    if not isinstance(table[key], kind):
        raise InputError(f"{key!r} cannot be {table[key]!r:.40}.")
    return table[key]


def array_of(table: Any, key: str, shape: tuple[int, ...] = (), **options: Any) -> np.ndarray:
    """A length of -1 in `shape` stands for any. `options` go to `real`."""
    stored = entry_of(table, key)
    stored = with_infinities(stored) if options.get("infinite") else stored
    value = real(key, stored, (0, 1, 2) if len(shape) < 3 else (len(shape),), **options)
    lengths = zip(shape, value.shape, strict=False)
    if value.ndim != len(shape) or any(want not in (-1, got) for want, got in lengths):
        raise InputError(f"{key!r} has the shape {value.shape}, which does not match the rest.")
    return value
