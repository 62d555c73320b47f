"""The arguments of a `Problem`, checked and brought into shape."""

import math
from typing import Any

import numpy as np

from jilc.checks import Value, choice, counts, real
from jilc.errors import InputError
from jilc.learners.task import Lags
from jilc.plants.channels import Channels
from jilc.simulation.analysis.pairing import Timing
from jilc.simulation.bounds import Bounds
from jilc.simulation.feedback import Feedback


def as_entry_point(learn: str, feedback: Feedback | None, bounds: Bounds | None, channels: Channels) -> str:
    if choice("learn", learn, ("feedforward", "setpoint")) == "feedforward":
        return learn
    if feedback is None:
        raise InputError(
            'learn="setpoint" needs feedback, whose setpoint it changes. If the plant is already the '
            "response from the setpoint to the output, leave learn out, and give the reference as u0."
        )
    if len(set(channels.counts)) > 1:
        raise InputError(
            f'learn="setpoint" needs as many inputs as outputs, but there are {channels}. Give the closed '
            "loop as the plant, and the reference as u0."
        )
    if bounds is not None:
        raise InputError("Bounds are on the plant's input, and do not hold for the setpoint. Leave them out.")
    return learn


def as_measured(name: str, signal: Value, shape: tuple[int, ...]) -> Value:
    """Of a whole trial, with or without a row for t = 0 or t = T."""
    signal = real(name, signal, (1, 2))
    if len(signal) - shape[0] not in (0, 1) or signal[0].size != math.prod(shape[1:]):
        raise InputError(
            f"{name} has shape {signal.shape}, but a trial of this problem has {shape}, or one row more. "
            "Give a whole trial on this reference."
        )
    return signal.reshape(-1, *shape[1:])


def first_input(u0: Value | None, horizon: int, shape: tuple[int, ...] = ()) -> Value:
    """[T, *shape], checked against the reference's length."""
    if horizon < 1:
        raise InputError("reference holds y_d(0..T), so it needs at least two samples.")
    u0 = real("u0", 0.0 if u0 is None else u0, (0, 1, 2))
    u0 = (
        u0.reshape(horizon, *shape)
        if u0.shape[:1] == (horizon,) and u0.size == horizon * math.prod(shape)
        else u0
    )
    if u0.shape not in ((), shape, (horizon, *shape)):
        if shape or u0.ndim > 1:
            raise InputError(
                f"u0 has shape {u0.shape}. "
                f"Give {[horizon, *shape]} for t = 0..T-1, or one level for each input."
            )
        raise InputError(
            f"u0 has {len(u0)} samples, but a reference of {horizon + 1} (t = 0..T) needs "
            f"{horizon} (t = 0..T-1)."
        )
    return (u0[None] if u0.shape == shape else u0) + np.zeros((horizon, *shape))


def as_timing(delay: Any, channels: Channels) -> Timing:
    if isinstance(delay, Timing):
        return delay
    (p, m), each = channels.counts, counts("delay", delay)
    each = each if isinstance(each, tuple) else (each,) * p
    if len(each) != p:
        raise InputError(
            f"delay has {len(each)} entries, but there are {channels}. Give one, or one for each output."
        )
    return Timing(min(each), Lags.of([late - min(each) for late in each], m))


def as_scales(scales: Any, channels: Channels) -> Value:
    if scales is not None and (scales := real("scales", scales, (1,), "positive")).shape != channels.y_shape:
        raise InputError(
            f"scales compare several outputs, and need an entry for each, but there are {channels}."
        )
    return scales
