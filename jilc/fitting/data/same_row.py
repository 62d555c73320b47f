"""Logs whose outputs respond in the row of their inputs, where jilc expects them one row later."""

from collections.abc import Iterator, Sequence

import numpy as np

from jilc.fitting.data.paths import Paths, later, soonest
from jilc.fitting.data.records import Record, Units, are_trials
from jilc.fitting.data.selection import liveliest
from jilc.fitting.least_squares import least_squares
from jilc.fitting.linear.estimate import Estimate, best_first
from jilc.fitting.linear.output_error import estimate
from jilc.fitting.linear.search import LinearSearch
from jilc.fitting.validation.residuals import ROUND_OFF, scores

NOTICE = (
    "The output responds in the row of its input, so each y(t) is read as y(t+1). Log the machine's trials "
    "the same way, as T rows without a time column. If the columns are swapped, or a controller ran during "
    "the log, say so instead, or pass same_row=False (--no-same-row)."
)


def responds_in_its_row(records: Sequence[Record]) -> bool:
    """Whether a linear model of any output runs clearly better, and starts the right way, a row earlier."""
    for part, paths in _each_output(records):
        if soonest(paths):
            continue
        usual = _best([Record(u[:-1], y[:-1]) for u, y in part], later(paths, -1))
        early = _best(_dropped(part), paths)
        if usual.misfit.rms < ROUND_OFF or (early.contrary and not early.paths[0].delay):
            continue
        marks = scores([usual.misfit, early.misfit], [usual.order, early.order])
        # A smooth input lets any model with a spare zero shift a little in time.
        if (
            marks[0] > marks[1] + 10
            and early.misfit.white < 0.85 * usual.misfit.white
            and early.misfit.rms < 0.7
        ):
            return True
    return False


def shifted(records: Sequence[Record]) -> list[Record]:
    """The records with each output one row later.

    The outputs before the first input were never logged. For trials they are worked out from a state of
    rest, so that the model starts where they do. Other records just begin a sample later.
    """
    if not are_trials(records):
        return _dropped(records)
    units, models = Units.of(records), [_best(_dropped(part), paths) for part, paths in _each_output(records)]
    direct, total = np.zeros((2, len(models), len(units.u_mean)))
    for i, model in enumerate(models):
        for (j, delay), num in zip(model.paths, model.num, strict=True):
            direct[i, j], total[i, j] = num[0] * (delay == 0), num.sum()
    leak, offset = np.array([(model.den.sum(), model.offset) for model in models]).T
    # At rest, leak·y = total·u + offset. The first row differs from that y by direct·(u(0) - u).
    shown, sizes = total - leak[:, None] * direct, np.linalg.norm(total, axis=1, keepdims=True) + 1e-300
    steady = np.all(sizes[:, 0] > 2e-3 * np.linalg.norm(leak[:, None] * direct, axis=1))
    if not steady or np.linalg.matrix_rank(shown / sizes, tol=0.05) < shown.shape[1]:
        return _dropped(records)  # The earlier outputs then hardly show in the first.
    found = []
    for (u, y), record in zip(units.normalised(records), records, strict=True):
        at_rest = least_squares(shown, leak * (y[0] - direct @ u[0]) - offset)
        before = units.y_mean + units.y_scale * (y[0] - direct @ (u[0] - at_rest))
        found.append(Record(record.u, np.vstack([before, record.y[:-1]])))
    return found


def _each_output(records: Sequence[Record]) -> Iterator[tuple[list[Record], Paths]]:
    """Its normalised records, and its paths if it is read a row later."""
    normalised = Units.of(records).normalised(records)
    for i in range(records[0].y.shape[1]):
        part = liveliest([Record(u, y[:, i]) for u, y in normalised])
        search = LinearSearch(_dropped(part))
        yield part, search.located(2, search.direct)[0]


def _dropped(records: Sequence[Record]) -> list[Record]:
    return [Record(u[1:], y[:-1]) for u, y in records]


def _best(records: Sequence[Record], paths: Paths) -> Estimate:
    found: list[Estimate] = []
    for order in range(1, min(4, min(len(y) for _, y in records) // 5) + 1):
        found.append(estimate(records, order, paths, False, found[-1] if found else None, steps=6))
    return best_first(found)[0]
