"""From logs to the records that are fitted: a window of time, a lower rate, and the loop that ran."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from jilc.checks import count, instance, real
from jilc.errors import InputError
from jilc.fitting.data.records import SHORTEST, Record, are_trials, channels_of, rms
from jilc.fitting.linear.estimate import lagged, least_squares
from jilc.plants.closed_loop import as_controller
from jilc.plants.linear.systems import Matrices, widened
from jilc.signals.lengths import as_columns
from jilc.simulation.feedback import Feedback

_HALF_WIDTH, _CUTOFF = 4, 0.7
"""Of the filter against aliasing: in samples at the lower rate, and as a share of its Nyquist frequency."""


def windowed(signals: Sequence[Any], window: Any, dt: float | None) -> list[Record]:
    """The part from `window[0]` to `window[1]`, counted from each record's first sample."""
    if window is None:
        return list(signals)
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise InputError("window must be a pair (start, end). Either may be None.")
    start, end = (
        default
        if edge is None
        else float(real("window", edge, sign="non-negative", infinite=True)) / (dt or 1)
        for edge, default in zip(window, (0, math.inf), strict=True)
    )
    found = []
    for u, y in signals:
        first, last = math.ceil(min(start, len(y)) - 1e-6), math.floor(min(end, len(y) - 1) + 1e-6)
        if last - first + 1 < SHORTEST:
            unit = "s" if dt else "samples"
            raise InputError(
                f"The window leaves {max(last - first + 1, 0)} samples of a record that runs from 0 to "
                f"{(len(y) - 1) * (dt or 1):g} {unit}. It counts {unit} from the first sample. Widen it."
            )
        found.append(Record(u[first:last], y[first : last + 1]))
    return found


def decimated(records: Sequence[Record], factor: int) -> list[Record]:
    """What a machine would have logged that holds its input for `factor` samples.

    Both signals pass the same low-pass, which leaves their relation as it was. The output is also averaged
    over one hold, and the input is taken from the middle of it.
    """
    if count("decimate", factor, 1) == 1:
        return list(records)
    shortest = min(len(y) for _, y in records)
    if shortest // factor < SHORTEST + 2 * _HALF_WIDTH + 2:
        raise InputError(f"decimate={factor} leaves too little of a record of {shortest} samples. Lower it.")
    low_pass = scipy.signal.firwin((2 * _HALF_WIDTH - 1) * factor + 2, _CUTOFF / factor)
    wider = np.convolve(low_pass, np.full(factor, 1 / factor))
    before = _HALF_WIDTH * factor * are_trials(records)  # Trials start from rest, and keep their start.

    def filtered(signal: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        if signal.ndim > 1:
            return np.column_stack([filtered(column, kernel) for column in signal.T])
        moved = np.pad(signal - signal[0], (before, 0))
        return signal[0] + scipy.signal.oaconvolve(moved, kernel, "valid")

    pairs = ((filtered(u, low_pass)[factor - 1 :: factor], filtered(y, wider)[::factor]) for u, y in records)
    return [Record(u[: len(y) - 1], y) for u, y in pairs]


def slowness(records: Sequence[Record]) -> float:
    """In how many samples the output forgets itself."""
    y = max((record.y for record in records), key=len)
    likeness = scipy.signal.correlate(y - y.mean(), y - y.mean(), method="fft")[len(y) - 1 :]
    return float(np.argmax(likeness <= likeness[0] / np.e))


class Loop(NamedTuple):
    """The controller that ran during the log, and the RMS error that it left."""

    controller: Matrices
    tracking_error: Any


def with_controller(
    records: Sequence[Record], feedback: Any, reference: Any, feedforward: bool, dt: float | None
) -> tuple[list[Record], list[Record], Matrices, list[str]]:
    """The records with the plant's whole input; the same with the tracking error as y; and any doubts."""
    instance("feedback", feedback, Feedback, "a jilc.Feedback")
    if feedback.dt and dt and not math.isclose(feedback.dt, dt, rel_tol=1e-2):
        raise InputError(f"The controller is sampled at {feedback.dt:g} s, but the records at {dt:g} s.")
    if feedback.continuous and not feedback.dt:
        raise InputError("The controller is continuous. Give it the sampling time: Feedback(system, dt).")
    controller = as_controller(feedback.on(channels_of(records[0])))
    assert controller is not None
    wanted = _references(reference, records)
    errors = [Record(u, r - y) for (u, y), r in zip(records, wanted, strict=True)]
    actions = [_action(controller, e)[:-1].reshape(u.shape) for u, e in errors]
    if feedforward:
        whole = [Record(u + action, y) for (u, y), action in zip(records, actions, strict=True)]
        return whole, errors, controller, []
    # From sample to sample, the whole input follows the controller's action, whatever else is added to it.
    moves, logged = (
        np.concatenate([np.diff(x[2:], axis=0) for x in part]) for part in (actions, (u for u, _ in records))
    )
    doubt = (
        "The logged input does not hold this controller's action. Check the controller's gains and sign. If "
        "the input is only the feedforward, say so with feedforward=True (--feedforward)."
    )
    pairs = zip(*(x.reshape(len(x), -1).T for x in (logged, moves)), strict=True)
    absent = any(rms(u - own) > 1.5 * rms(u) and not _accounts_for(u, own, wanted) for u, own in pairs)
    return list(records), errors, controller, [doubt] * absent


def _action(controller: Matrices, error: np.ndarray) -> np.ndarray:
    """[samples, inputs]."""
    system, total = [np.asarray(part, float) for part in widened(controller)], 0
    for index, column in enumerate(error.reshape(len(error), -1).T):
        rows, den = scipy.signal.ss2tf(*system, input=index)
        total = total + np.column_stack([scipy.signal.lfilter(num, den, column) for num in rows])
    return np.asarray(total)


def _accounts_for(logged: np.ndarray, moves: np.ndarray, references: Sequence[np.ndarray]) -> bool:
    """Whether the action does, once terms in the reference are set aside. A D on the output leaves some."""
    terms = np.vstack(
        [np.hstack([lagged(np.diff(x), 0, 4)[3:] for x in r.reshape(len(r), -1).T]) for r in references]
    )
    with_it, without = (rms(x - terms @ least_squares(terms, x)) for x in (logged - moves, logged))
    return with_it < 0.5 * without


def _references(reference: Any, records: Sequence[Record]) -> list[np.ndarray]:
    if reference is None:
        raise InputError(
            "A log in closed loop needs its reference too: one for all records, or one for each."
        )
    several = isinstance(reference, list | tuple) and len(reference) > 0 and np.ndim(reference[0]) > 0
    given = list(reference) if several else [reference] * len(records)
    if len(given) != len(records):
        raise InputError(f"There are {len(given)} references for {len(records)} records. Give one for each.")
    found = []
    for each, (_, y) in zip(given, records, strict=True):
        r = (
            np.full(y.shape, real("reference", each))
            if np.ndim(each) == 0
            else as_columns(each, "the reference", y.shape[1:])
        )
        if len(r) != len(y):
            raise InputError(f"A reference has {len(r)} samples, but its output {len(y)}. Log both together.")
        found.append(r)
    return found
