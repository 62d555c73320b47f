"""From logs to the records that are fitted: a window of time, a lower rate, and the loop that ran."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jilc.checks import count, real
from jilc.errors import InputError
from jilc.fitting.data.closed_loop import References, with_controller
from jilc.fitting.data.records import SHORTEST, Record, are_trials, outputs, require_information, rms
from jilc.fitting.data.same_row import NOTICE, responds_in_its_row, shifted
from jilc.fitting.shapes import Series, Signals
from jilc.plants.linear.systems import Matrices
from jilc.simulation.feedback import Feedback

Window = tuple[float | None, float | None]

_HALF_WIDTH, _CUTOFF = 4, 0.7
"""Of the filter against aliasing: in samples at the lower rate, and as a share of its Nyquist frequency."""


class Logs(NamedTuple):
    """The records as they are fitted, any separate ones to check on, and what was noticed in them.

    Attributes:
        tracking_errors: the RMS error that the `controller` left in each output.
    """

    records: list[Record]
    separate: list[Record]
    dt: float | None
    notices: list[str]
    same_row: bool = False
    controller: Matrices | None = None
    tracking_errors: list[float] | None = None


def in_open_loop(
    logs: Logs, window: Window | None, decimate: int, same_row: bool | None, own_plant: bool
) -> Logs:
    records, notices = windowed(logs.records, window, logs.dt), []
    require_information(records, own_plant)
    if same_row is None and not own_plant and decimate == 1 and responds_in_its_row(records):
        same_row, notices = True, [NOTICE]
    records, separate = (
        part and decimated(shifted(part) if same_row else part, decimate) for part in (records, logs.separate)
    )
    return Logs(records, separate, logs.dt and float(f"{logs.dt * decimate:.15g}"), notices, bool(same_row))


def in_closed_loop(
    logs: Logs, window: Window | None, feedback: Feedback, reference: References | None, feedforward: bool
) -> Logs:
    size, dt = len(logs.records), logs.dt
    both, errors, controller, notices = with_controller(
        logs.records + logs.separate, feedback, reference, feedforward, dt
    )
    missed = list(map(rms, outputs(windowed(errors[:size], window, dt)).T))
    return Logs(windowed(both[:size], window, dt), both[size:], dt, notices, False, controller, missed)


def windowed(signals: Sequence[Record], window: Window | None, dt: float | None) -> list[Record]:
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

    def filtered(signals: Signals, kernel: Series) -> Signals:
        moved = np.pad(signals - signals[0], [(before, 0), (0, 0)])
        return signals[0] + scipy.signal.oaconvolve(moved, kernel[:, None], "valid", axes=0)

    pairs = ((filtered(u, low_pass)[factor - 1 :: factor], filtered(y, wider)[::factor]) for u, y in records)
    return [Record(u[: len(y) - 1], y) for u, y in pairs]


def slowness(records: Sequence[Record]) -> float:
    """In how many samples the quickest output forgets itself."""
    y = max((record.y for record in records), key=len)
    centred = y.reshape(len(y), -1) - y.mean(axis=0)
    likeness = scipy.signal.fftconvolve(centred, centred[::-1], axes=0)[len(y) - 1 :]
    return float(np.argmax(likeness <= likeness[0] / np.e, axis=0).min())
