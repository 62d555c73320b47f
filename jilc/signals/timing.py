"""Find a table's time column, and measure its sample period."""

import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError, warn
from jilc.signals import names
from jilc.signals.columns import Column
from jilc.signals.table import Table

JITTER = 0.1
"""The share of a period by which one step may differ from the usual one."""
RATE_TOLERANCE, CLOCK_TOLERANCE = 1e-3, 1e-2
"""Two periods count as one within the first share, and with a warning within the second."""
RESAMPLE_OPTION = "pass resample=True (--resample)"

_CLOCK = re.compile(r"(?:(\S+) +)?(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)")


class Timing(NamedTuple):
    dt: float | None
    first_time: float | None
    rows: int


def find_time(table: Table, picked: Collection[int]) -> tuple[int | None, list[int]]:
    """The time column, and every column that only says when: that one, other clocks and counters."""
    columns = table.columns
    clocks = [index for index in range(len(columns)) if _is_clock(table, index, picked)]
    counters = [index for index in range(len(columns)) if index not in picked and _is_counter(table, index)]
    if own := [index for index, column in enumerate(columns) if any(c.clock is column for c in columns)]:
        return None, own + clocks + counters
    clocks = clocks or [
        index for index in range(len(columns)) if index not in picked and _may_be_clock(columns[index])
    ]
    best = [index for index in clocks if columns[index].stamps() is None] or clocks
    if len(best) > 1:
        listed = " and ".join(repr(table.names[index]) for index in best)
        raise InputError(
            f"{table.path}: {listed} each look like time. To choose, pass time=NAME (--time NAME)."
        )
    unnamed = not columns[0].name and sum(column.holds_samples() for column in columns) > 1
    if not best and unnamed and 0 not in picked and _rises(columns[0].rough):
        best = [0]
    return next(iter(best + counters), None), clocks + best + counters


def time_like(table: Table, picked: Collection[int]) -> list[int]:
    """The clocks and counters, which are not data even when another column is named as time."""
    return [i for i in range(len(table.columns)) if _is_clock(table, i, picked) or _is_counter(table, i)]


def _is_clock(table: Table, index: int, picked: Collection[int]) -> bool:
    column = table.columns[index]
    if column.stamps() is not None:
        return True
    if not names.is_time(column.name) or not (column.holds_samples() or len(column.rough) > 1):
        return False
    stem = names.split_unit(column.name)[0]
    # A bare T is as often a temperature or a torque.
    if stem in ("t", "T") and column.unit and names.seconds_per(column.unit) is None:
        return names.is_counter(column.unit)
    return stem != "T" or (index not in picked and _rises(column.rough))


def _may_be_clock(column: Column) -> bool:
    in_time = not column.unit or names.seconds_per(column.unit) is not None
    hinted = names.mentions_time(column.name) or (column.name == "X" and bool(column.unit))
    return in_time and (hinted or names.is_time(column.alias)) and _rises(column.rough)


def _is_counter(table: Table, index: int) -> bool:
    column = table.columns[index]
    if len(table.columns) < 2 or (not column.name and index > 0):
        return False
    if not (names.is_counter(column.name) or names.is_row_number(column.name)):
        return False
    # The names also serve signals, such as a step or a current i, so the values must count too.
    steps = np.diff(column.rough)
    return steps.size > 0 and bool(np.mean(steps == 1) > 0.5)


def _rises(values: np.ndarray) -> bool:
    """Whether the values rise throughout, or like a clock with the odd fault."""
    steps = np.diff(values[np.isfinite(values)])
    if steps.size == 0 or (usual := np.median(steps)) <= 0:
        return False
    return bool(np.all(steps > 0) or np.mean(np.abs(steps - usual) <= JITTER * usual) >= 0.6)


def measure(table: Table, column: Column, dt: float | None, stated: float | None = None) -> Timing:
    """Check that the column steps evenly, and by `dt` if that is given. `stated` is the header's period."""
    times, scale = _times(column, stated)
    # A row number says nothing about whether the first sample is y(0) or y(1).
    row_number = names.is_row_number(column.name) and any(other.name for other in table.columns)
    first = None if scale is None and row_number else float(times[0]) * (scale or 1)
    if len(times) < 2:
        return Timing(None, first, len(times))
    if len(times) > 4 and times[0] == times[1] < times[2] and scale is not None:
        step, doubt = _even_step(column, times[1:], 1)
        warn(f"{column.error(1, 'the first time repeats.')} Both rows are kept, as samples one period apart.")
    else:
        step, doubt = _even_step(column, times, 0)
    if scale is None:
        return Timing(None, first, len(times))
    period = _simplest(step * scale, doubt * scale)
    if dt is not None and abs(step * scale - dt) > doubt * scale + RATE_TOLERANCE * dt:
        known = column.unit or column.stamps()
        unit = "" if known else " If its unit is not seconds, name it as in 'time [ms]'."
        require_rate(column, f"time steps by {period:g} s", period, dt, 1, unit)
    return Timing(period, first, len(times))


def require_rate(column: Column, said: str, period: float, dt: float, row: int = 0, hint: str = "") -> None:
    """Refuse a period that is far from `dt`, and warn of one that a computer's clock would explain."""
    fault = f"{said}, but the sample period is {dt:g} s."
    if abs(period - dt) > CLOCK_TOLERANCE * dt:
        raise column.error(
            row,
            f"{fault}{hint} Record at that rate or, to convert it, {RESAMPLE_OPTION}.",
        )
    if abs(period - dt) > RATE_TOLERANCE * dt:
        warn(
            f"{column.path}: {fault} Each row is taken as one sample. To follow the times, {RESAMPLE_OPTION}."
        )


def seconds_of(column: Column, stated: float | None) -> np.ndarray | None:
    """The times, however uneven. None for a counter whose period is not stated."""
    times, scale = _times(column, stated)
    for row in np.flatnonzero(np.diff(times) < 0)[:1] + 1:
        raise column.error(row, f"time goes back. Keep one record.{_opt_out(column)}")
    return None if (scale := scale or stated) is None else times * scale


def _times(column: Column, stated: float | None) -> tuple[np.ndarray, float | None]:
    """The values, and the seconds in one unit of them. That is None for a counter."""
    if (stamps := column.stamps()) is not None:
        return _seconds(column, stamps), 1.0
    times = column.numbers()
    scale = _scale(column)
    if _only_counts(column, times):
        return times, None
    if stated and not column.unit and len(times) > 1:  # The header's period shows the column's unit.
        step = np.median(np.diff(times))
        scale = next((unit for unit in (1e-3, 1e-6, 1e-9) if abs(step * unit / stated - 1) < JITTER), scale)
    return times, scale


def _opt_out(column: Column) -> str:
    """Advice that is safe only if the column may be a signal: on a true clock, it would hide lost samples."""
    clock = names.is_time(column.name) or names.mentions_time(column.name) or column.stamps() is not None
    doubtful = not clock or names.split_unit(column.name)[0] == "T"
    return " If this column is not time, pass time=False (--time none)." * doubtful


def _only_counts(column: Column, times: np.ndarray) -> bool:
    if column.unit:
        return names.is_counter(column.unit)
    if names.is_counter(column.name):
        return bool(np.all(times == np.round(times)))
    by_ones = np.all(times == np.round(times)) and np.all(np.diff(times) == 1)
    return bool(by_ones) and (column.name in ("t", "T") or not names.is_time(column.name))


def _scale(column: Column) -> float:
    if not column.unit or column.unit == "-" or names.is_counter(column.unit):
        return names.seconds_per(column.name) or 1.0
    if (scale := names.seconds_per(column.unit)) is None:
        raise InputError(
            f"{column.path}: the unit {column.unit!r} of column {column.name!r} is not one of "
            f"s, ms, us, ns, min and h. Convert it to one of them.{_opt_out(column)}"
        )
    return scale


def _even_step(column: Column, times: np.ndarray, skipped: int) -> tuple[float, float]:
    """The mean step, and how far rounding and jitter leave it in doubt."""
    steps, remedy = np.diff(times), f"To interpolate at even times, {RESAMPLE_OPTION}.{_opt_out(column)}"
    for row in np.flatnonzero(steps <= 0)[:1] + 1:
        fault = "repeats" if steps[row - 1] == 0 else "goes back"
        raise column.error(
            row + skipped,
            f"time {fault}, from {times[row - 1]:.15g} to {times[row]:.15g}. Keep one evenly sampled record, "
            f"with enough digits in its times.{' ' + remedy if steps.min() == 0 else _opt_out(column)}",
        )
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    allowed = max(JITTER * usual, 1.01 * _rounding(times, usual))
    for row in np.flatnonzero(np.abs(steps - usual) > allowed)[:1] + 1:
        raise column.error(
            row + skipped,
            f"time is uneven: it steps by {steps[row - 1]:g}, where the usual step is {usual:g}. {remedy}",
        )
    step = float(times[-1] - times[0]) / len(steps)
    drift = np.abs(times - times[0] - step * np.arange(len(times)))
    if drift.max() > step / 2:
        raise column.error(
            int(drift.argmax()) + skipped, f"time is uneven: its rate changes near here. {remedy}"
        )
    return step, 2 * float(drift.max() + np.spacing(np.abs(times).max())) / len(steps)


def _rounding(times: np.ndarray, step: float) -> float:
    """The last printed digit's worth, or zero if it is so coarse that it could hide a lost sample."""
    digit = 10.0 ** np.floor(np.log10(step / 2.9))
    scaled = (times - times[0]) / digit
    return float(digit) if np.all(np.abs(scaled - np.round(scaled)) < 0.01) else 0.0


def _simplest(value: float, doubt: float) -> float:
    """The number with the fewest digits that the measurement allows: 0.1, not 0.09999999999999999."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 16))
    return next((near for near in rounded if abs(near - value) <= doubt + 1e-14 * value), value)


def _seconds(column: Column, stamps: Sequence[str]) -> np.ndarray:
    first = _CLOCK.fullmatch(stamps[0])
    by_clock = first is not None and not re.match(r"\d{4}-\d\d-\d\d", stamps[0])
    times = np.empty(len(stamps))
    for row, stamp in enumerate(stamps):
        try:
            times[row] = _clock_seconds(stamp, first[1]) if first and by_clock else _iso_seconds(stamp)
        except ValueError:
            raise column.error(
                row,
                f"cannot read {stamp[:40]!r} as a time. Write seconds, 14:30:05.25 or "
                "2025-03-01T14:30:05.25. To read the rows as even samples, unchecked, pass time=False "
                "(--time none).",
            ) from None
    if by_clock:
        times[1:] += 86400 * np.cumsum(np.diff(times) < -86000)
    return times


def _clock_seconds(stamp: str, date: str | None) -> float:
    # While the date stays the same, it does not matter whether its day or its month comes first.
    match = _CLOCK.fullmatch(stamp)
    # 14:30 may be hours and minutes, but 14:30.5 can only be minutes and seconds.
    if not match or match[1] != date or (match[2] is None and match[4].isdigit()):
        raise ValueError(stamp)
    return 3600 * int(match[2] or 0) + 60 * int(match[3]) + float(match[4].replace(",", "."))


def _iso_seconds(stamp: str) -> float:
    moment = datetime.fromisoformat(stamp)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def stated_period(table: Table) -> tuple[float | None, list[int]]:
    """The sample period in a single-valued column or variable such as Ts, and the columns that hold it."""
    found = {}
    for index, column in enumerate(table.columns):
        if names.is_period(column.name) or names.is_period(column.alias):
            values = np.unique(column.rough[~np.isnan(column.rough)])
            if len(values) == 1 and 0 < values[0] < np.inf:
                found[index] = float(values[0]) * _scale(column)
    periods = list(found.values())
    if periods and max(periods) > min(periods) * (1 + RATE_TOLERANCE):
        listed = " and ".join(repr(table.names[index]) for index in found)
        raise InputError(f"{table.path}: {listed} give different sample periods. Keep the right one.")
    return next(iter(periods), None), list(found)
