"""Logs whose output responds in the row of its input, where jilc expects it one row later."""

from collections.abc import Sequence

import numpy as np

from jilc.fitting.data.records import Record, are_trials, liveliest
from jilc.fitting.linear.estimate import Estimate, estimate
from jilc.fitting.linear.search import best_first
from jilc.fitting.models.general import Units
from jilc.fitting.validation.residuals import ROUND_OFF, scores

NOTICE = (
    "The output responds in the row of its input, so each y(t) is read as y(t+1). Log the machine's trials "
    "the same way, as T rows without a time column. If the columns are swapped, or a controller ran during "
    "the log, say so instead, or pass same_row=False (--no-same-row)."
)


def responds_in_its_row(records: Sequence[Record]) -> bool:
    """Whether a linear model runs clearly better, and starts the right way, a row earlier."""
    part = liveliest(Units.of(records).normalised(records), 4000)
    usual, early = _best([Record(u[:-1], y[:-1]) for u, y in part]), _best(_dropped(part))
    if usual.misfit.rms < ROUND_OFF or early.contrary or early.lags_only:
        return False
    marks = scores([usual.misfit, early.misfit], [usual.order, early.order])
    # A smooth input lets any model with a spare zero shift a little in time.
    return bool(
        marks[0] > marks[1] + 10 and early.misfit.white < 0.85 * usual.misfit.white and early.misfit.rms < 0.7
    )


def shifted(records: Sequence[Record]) -> list[Record]:
    """The records with each output one row later.

    The output before the first input was never logged. For trials on one axis it is worked out from a state
    of rest, so that the model starts where they do. Other records just begin a sample later.
    """
    if records[0].u.ndim > 1 or not are_trials(records):
        return _dropped(records)
    units = Units.of(records)
    model = _best(_dropped(liveliest(units.normalised(records), 4000)))
    gain, leak, total = model.num[0], model.den.sum(), model.num.sum()
    if abs(total) <= 2 * abs(gain * leak) * 1e-3 or abs(share := 1 - gain * leak / total) < 0.05:
        return _dropped(records)  # The earlier output then hardly shows in the first.
    first = [(y[0] - gain * (u[0] + model.offset / total)) / share for u, y in units.normalised(records)]
    return [
        Record(u, np.append(units.y_mean + units.y_scale * y0, y[:-1]))
        for (u, y), y0 in zip(records, first, strict=True)
    ]


def _dropped(records: Sequence[Record]) -> list[Record]:
    return [Record(u[1:], y[:-1]) for u, y in records]


def _best(records: Sequence[Record]) -> Estimate:
    found: list[Estimate] = []
    for order in range(1, min(4, min(len(y) for _, y in records) // 5) + 1):
        found.append(estimate(records, order, 0, False, found[-1] if found else None, steps=6))
    return best_first(found)[0]
