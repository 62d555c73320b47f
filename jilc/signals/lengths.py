"""Fit a signal of T or T+1 samples to a trial's horizon T."""

import numpy as np
from numpy.typing import ArrayLike

from jilc.errors import InputError


def as_vector(values: ArrayLike, what: str) -> np.ndarray:
    """A copy of a row or column of finite real numbers, as a float64 vector."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "biuf":
        raise InputError(f"Expected real numbers for {what}, with one number for each sample.")
    if sum(size != 1 for size in array.shape) > 1:
        raise InputError(f"Expected one signal for {what}, but its shape is {array.shape}. Pick one column.")
    vector = array.astype(np.float64).reshape(-1)
    if isinstance(values, np.ma.MaskedArray):
        vector[np.ma.getmaskarray(values).reshape(-1)] = np.nan
    for row in np.flatnonzero(~np.isfinite(vector))[:1]:
        raise InputError(f"Row {row + 1} of {what} is {vector[row]}. Every sample must be a finite number.")
    return vector


def as_columns(values: ArrayLike, what: str, shape: tuple[int, ...] = ()) -> np.ndarray:
    """`as_vector`, or [samples, channels] if a sample has the `shape` (channels,)."""
    if shape in ((), (1,)):
        return as_vector(values, what).reshape(-1, *shape)
    try:
        array = np.asanyarray(values)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape[1:] != shape:
        raise InputError(
            f"Expected a column for each of {shape[0]} channels in {what}, but its shape is {array.shape}."
        )
    return np.column_stack(
        [as_vector(column, f"column {i + 1} of {what}") for i, column in enumerate(array.T)]
    )


def as_output(
    values: ArrayLike,
    horizon: int,
    what: str = "the log",
    first_time: float | None = None,
    shape: tuple[int, ...] = (),
) -> np.ndarray:
    """y(1..T), from T+1 samples (t = 0..T) or T samples (t = 1..T).

    `what` names the signal in messages. `first_time` is that of `Signals`: T samples from time 0 lack y(T).
    """
    vector = as_columns(values, what, shape)
    if len(vector) == horizon + 1:
        return vector[1:]
    if len(vector) != horizon:
        raise InputError(
            f"Found {len(vector)} samples in {what}, but a trial has {horizon + 1} (t = 0..{horizon}) "
            f"or {horizon} (t = 1..{horizon}). Give exactly one trial."
            + " If it was cut short, say so with short=True (--short)."
            * (len(vector) < horizon)
        )
    if first_time == 0:
        raise InputError(
            f"The {horizon} samples in {what} start at time 0, so the last output, y({horizon}), is missing. "
            f"Record one more sample. If they really are y(1)..y({horizon}), start the time column one "
            "step later, or pass time=False (--time none)."
        )
    return vector


def as_input(
    values: ArrayLike, horizon: int, what: str = "the input", shape: tuple[int, ...] = ()
) -> np.ndarray:
    """u(0..T-1), from T samples, or from T+1 of which the last acts after the trial and is dropped."""
    vector = as_columns(values, what, shape)
    if len(vector) not in (horizon, horizon + 1):
        raise InputError(
            f"Found {len(vector)} samples in {what}, but a trial has {horizon} (t = 0..{horizon - 1}) "
            f"or {horizon + 1} (t = 0..{horizon}). Give exactly one trial."
        )
    return vector[:horizon]
