"""A channel's own times, from its time column or from the period and the start that its file states."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError, warn
from jilc.signals import names
from jilc.signals.columns import Column, Period
from jilc.signals.picking import Picked
from jilc.signals.time import units
from jilc.signals.time.digits import simplest
from jilc.signals.time.evenness import Grid, Uneven, grid_of, usual_step
from jilc.signals.time.finding import CLOCK_TOLERANCE, RATE_TOLERANCE, opt_out, unit_of_time
from jilc.signals.time.stamps import seconds_in
from jilc.signals.time.units import UNITS, Unit

RESAMPLE_OPTION = "pass resample=True (--resample)"


class Clock(NamedTuple):
    """When a channel was sampled, in seconds.

    Attributes:
        start: The time of its first sample.
        times: Those of all its samples, from `start`.
        step: The time between samples, if they are even.
        doubt: How far the digits and the jitter leave `step` open.
        precision: How far they leave `start` open.
        zero: What time counts from. Only clocks with the same one can be compared, and None has no equal.
        timed: False if nothing gives the period. Times are then counts.
        first: The first entry of its time column, in seconds or as a count.
    """

    start: float
    times: np.ndarray
    step: float | None
    doubt: float = 0.0
    precision: float = 0.0
    zero: Hashable = None
    timed: bool = True
    first: float | None = None
    unit: Unit = Unit(1.0)


def clocks_of(picked: Sequence[Picked], dt: float | None, resample: bool) -> list[Clock]:
    """Without `resample`, it refuses times that are uneven, or whose period is not `dt`."""
    timed = {each.clock: each for each in picked if each.clock is not None}
    times = {column: _numbers(column) for column in timed}
    # A time that steps by one is no counter if another in its file does not.
    paths = {column.path for column in timed if not _only_counts(column, times[column])}
    real = {
        column: each
        for column, each in timed.items()
        if column.path in paths and not _is_counter(column, times[column])
    }
    stated = {column: _stated_unit(each, times[column]) for column, each in real.items()}
    unit = {column: Unit(seconds) for column, seconds in stated.items() if seconds}
    for path in paths:
        # One program wrote the file, so what shows the unit of one of its clocks holds for the others.
        if open_ := [column for column in real if column.path == path and column not in unit]:
            shown = [unit[each] for each in unit if each.path == path and not _own_unit(each)]
            steps = [step for column in open_ for step in units.steps_of(times[column])]
            found = shown[0] if shown else units.unit_for(path, steps, times[open_[0]][0], dt, resample)
            unit |= dict.fromkeys(open_, found)

    def clock(each: Picked) -> Clock:
        if each.clock is None:
            return _from_header(each, dt, resample)
        if each.clock in real:
            return _from_column(each, each.clock, times[each.clock], unit[each.clock], dt, resample)
        return _from_counter(each, each.clock, times[each.clock], dt, resample)

    keys = [(each.clock or len(each.values), each.table.path, each.period, each.start) for each in picked]
    clocks = {key: clock(each) for key, each in dict(zip(keys[::-1], picked[::-1], strict=True)).items()}
    return [clocks[key] for key in keys]


def _numbers(column: Column) -> np.ndarray:
    times = column.numbers() if (stamps := column.stamps()) is None else seconds_in(column, stamps)
    for row in np.flatnonzero(np.abs(times) > 1e30)[:1]:
        raise column.error(row, f"{times[row]:g} is no time. Repair it.{opt_out(column)}")
    return times


def _is_counter(column: Column, times: np.ndarray) -> bool:
    if column.unit or column.stamps() is not None:
        return names.is_counter(column.unit)
    return names.is_counter(column.name) and bool(np.all(times == np.round(times)))


def _only_counts(column: Column, times: np.ndarray) -> bool:
    """By its name, or as a vaguely named column of consecutive integers."""
    vague = not column.unit and (column.name in ("t", "T") or not names.is_time(column.name))
    if not vague or column.rows is not None or column.stamps() is not None:
        return _is_counter(column, times)
    return _is_counter(column, times) or bool(
        np.all(times == np.round(times)) and np.all(np.diff(times) == 1)
    )


def _own_unit(column: Column) -> float | None:
    return 1.0 if column.stamps() is not None else unit_of_time(column)


def _stated_unit(each: Picked, times: np.ndarray) -> float | None:
    """By the column itself, the user or the file's own rate."""
    assert each.clock is not None
    own, period = _own_unit(each.clock), each.period
    if own and each.unit not in (None, 1.0, own):
        warn(f"{each.table.path}: {each.clock.name!r} states its own unit of time, which is believed.")
    shown = units.matching(units.steps_of(times), period and period.seconds)
    # A default confirms nothing, and two numbers without a unit that agree may both be milliseconds.
    unproven = period and _is_doubtful(period) and (shown == 1 or each.setting is None)
    if own is None and each.unit and shown and shown != each.unit and not unproven:
        warn(f"{each.table.path}: by its own rate, times are in {UNITS[shown]}. The given unit is used.")
    return own or each.unit or (None if unproven else shown)


def _is_doubtful(period: Period) -> bool:
    return not period.sure and period.seconds >= 1


def _from_column(
    each: Picked, column: Column, times: np.ndarray, unit: Unit, dt: float | None, resample: bool
) -> Clock:
    scale, stated = unit.seconds, _in_seconds(each, dt, unit)
    given = [seconds / scale for seconds in (stated and stated.seconds, dt) if seconds]
    first, grid = float(times[0]) * scale, _grid(column, times, given, scale, resample)
    start = first if each.start is None else each.start.seconds
    precision = float(np.spacing(np.abs(times).max())) * scale + (each.start.precision if each.start else 0)
    clock = Clock(start, (times - times[0]) * scale, None, 0, precision, "column", True, first, unit)
    if grid is None or (resample and not grid.exact):
        return clock._replace(step=stated.seconds if stated and len(times) == 1 else None)
    step, doubt = simplest(grid.step * scale, 0), grid.doubt * scale
    said = f"time steps by {step:g} s" + f", if its unit is {UNITS.get(scale)}" * bool(unit.assumed)
    if stated and not resample and each.column.rows is None:
        if each.setting is not None:
            _require_rate(column, 1, said, step, doubt, stated.seconds, "the file's own period")
            step = stated.seconds
        elif stated.sure and abs(step - stated.seconds) > CLOCK_TOLERANCE * step + 2 * stated.doubt:
            header = f"the header gives a period of {stated.seconds:g} s"
            warn(f"{column.path}: {header}, but {said}. The time column is believed.")
    if dt is not None and not resample:
        hint = f" If it has another unit, {units.UNIT_OPTION}." * bool(unit.assumed)
        _require_rate(column, 1, said, step, doubt, dt, hint=hint)
    even = step * np.arange(len(times))
    return clock._replace(start=start + grid.phase * scale, times=even, step=step, doubt=doubt)


def _grid(
    column: Column, times: np.ndarray, given: Sequence[float], scale: float, resample: bool
) -> Grid | None:
    """None for a single time, and for uneven ones that are to be resampled."""
    if len(times) < 2:
        return None
    found = grid_of(times, given, scale)
    if isinstance(found, Grid):
        return found
    if resample and np.all(np.diff(times) >= 0):
        return None
    if len(times) > 4 and times[0] == times[1] < times[2] and not _only_counts(column, times):
        rest = grid_of(times[1:], given, scale)
        if isinstance(rest, Grid):
            warn(f"{column.error(1, 'the first time repeats.')} Both rows are kept, one period apart.")
            return rest._replace(phase=0.0)
        found = found if found.rounded else rest._replace(row=rest.row + 1)
    raise _uneven(column, found, scale, back=bool(np.any(np.diff(times) < 0)), stated=bool(given))


def _uneven(column: Column, found: Uneven, scale: float, back: bool, stated: bool) -> InputError:
    remedy = "Keep one record." if back else f"To interpolate at even times, {RESAMPLE_OPTION}."
    if found.rounded and not stated:
        seconds = f"{found.rounded * scale:.10g}"
        remedy = (
            "The times may have too few digits to tell rounding from lost samples. If the period is "
            f"{seconds} s, confirm it with dt={seconds} (--dt {seconds}). If samples were lost, "
            f"{RESAMPLE_OPTION}."
        )
    elif found.fault.startswith("repeats"):
        remedy = f"Keep one record, with enough digits in its times. {remedy}"
    return column.error(found.row, f"time {found.fault}. {remedy}{opt_out(column)}")


def _from_counter(
    each: Picked, column: Column, counts: np.ndarray, dt: float | None, resample: bool
) -> Clock:
    if (
        each.unit not in (None, 1.0)
        and not each.period
        and not column.unit
        and not names.is_counter(column.name)
    ):
        return _from_column(each, column, counts, Unit(each.unit or 1.0), dt, resample)
    grid, period = _grid(column, counts, (), 1.0, resample), _from_header(each, dt, resample)
    # In a table each row is a period, whatever it counts. A channel's own rows may lie further apart.
    tick = (period.step or 1) / (grid.step if grid and not resample and each.column.rows is None else 1)
    # A row number says nothing about whether the first sample is y(0) or y(1).
    row_number = names.is_row_number(column.name) and any(other.name for other in each.table.columns)
    return period._replace(
        start=float(counts[0]) * tick,
        times=(counts - counts[0]) * tick,
        step=grid.step * tick if grid and (grid.exact or not resample) else None,
        zero=(column.path, "counts"),
        first=float(counts[0]) * tick if resample else None if row_number else float(counts[0]),
    )


def _from_header(each: Picked, dt: float | None, resample: bool) -> Clock:
    """By the stated period. Where there is none, rows are counted, or taken to be `dt` apart."""
    path, period, unit = each.table.path, _in_seconds(each, dt), Unit(1.0)
    if each.clock is None:
        each.table.require_no_blank()
    if period and not period.sure and each.setting is None and dt is not None:
        if period.seconds != 1 and not units.matching([period.seconds], dt, 1 + CLOCK_TOLERANCE):
            warn(f"{path} seems to give a period of {period.seconds:g} s, but dt = {dt:g} s is believed.")
        period = None
    if period:
        said = f"the {'header' if each.setting is None else 'file'} gives a period of {period.seconds:g} s"
        if dt is not None and abs(dt - period.seconds) <= 2 * period.doubt:
            period = period._replace(seconds=dt, doubt=0.0)
        elif dt is not None and not resample:
            _require_rate(each.setting or each.column, 0, said, period.seconds, period.doubt, dt)
        if _is_doubtful(period) and not units.matching([period.seconds], dt):
            remedy = "If it is wrong, give dt (--dt)."
            unit = Unit(1.0, f"{path}: {said}, but that may be a default, or in another unit. {remedy}", True)
    step = period.seconds if period else dt
    if step is None and resample:
        raise InputError(
            f"Cannot resample {path}: it has no times. Name their column with time=NAME (--time NAME), or "
            "leave out resample (--resample)."
        )
    times = (step or 1) * np.arange(len(each.values))
    clock = Clock(0.0, times, step or 1, period.doubt if period else 0, timed=bool(period), unit=unit)
    if each.start is None or not step:
        return clock
    return clock._replace(
        start=each.start.seconds, precision=each.start.precision, zero=each.start.zero or path
    )


def _in_seconds(each: Picked, dt: float | None, of_column: Unit | None = None) -> Period | None:
    """The stated period. One without a unit takes the user's, or the one in which it agrees with the rest."""
    if (period := each.period) is None or period.sure:
        return period
    unit = units.matching([period.seconds], dt) if each.setting is not None else None
    if of_column and each.clock is not None and each.setting is not None:
        step = usual_step(each.clock.rough) * of_column.seconds
        unit = units.matching([period.seconds], step) or unit
    if unit := unit or (each.unit if _is_doubtful(period) and not of_column else None):
        return Period(float(f"{period.seconds * unit:.15g}"), True, period.doubt * unit)
    return period


def _require_rate(
    column: Column,
    row: int,
    said: str,
    period: float,
    doubt: float,
    dt: float,
    whose: str = "the sample period",
    hint: str = "",
) -> None:
    """Refuse a period that is far from `dt`, and warn of one that a computer's clock would explain."""
    fault = f"{said}, but {whose} is {dt:g} s."
    if abs(period - dt) <= doubt + RATE_TOLERANCE * dt:
        return
    if abs(period - dt) > CLOCK_TOLERANCE * dt:
        raise column.error(row, f"{fault}{hint} Record at that rate or, to convert it, {RESAMPLE_OPTION}.")
    warn(f"{column.path}: {fault} Each row is taken as one sample. To follow the times, {RESAMPLE_OPTION}.")
