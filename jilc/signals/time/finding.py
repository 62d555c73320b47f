"""Find what a table says of time: the time column of each channel, and values such as Ts and fs."""

import itertools
import re
from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.signals import names
from jilc.signals.columns import Column, Period
from jilc.signals.table import Table
from jilc.signals.time.evenness import JITTER

TimeKey = str | int | None | Literal[False]
RATE_TOLERANCE, CLOCK_TOLERANCE = 1e-3, 1e-2
"""Two periods count as one within the first share, and with a warning within the second."""


class Asked(NamedTuple):
    """The option `time`: the column, None to detect it or False for none, and the unit in seconds."""

    key: TimeKey
    unit: float | None = None


def asked(table: Table, time: TimeKey) -> Asked:
    """From 'clock', 'none', 'ms' or 'clock [ms]'. A column's own name comes first."""
    if not isinstance(time, str) or names.fold(time) in map(names.fold, table.names):
        return Asked(time)
    if unit := names.seconds_per(time):
        return Asked(None, unit)
    if time.endswith("]") and (unit := names.seconds_per(names.split_unit(time)[1])):
        time = names.split_unit(time)[0]
    return Asked(False if time == "none" else time, unit)


def time_columns(table: Table, time: TimeKey, picked: Collection[int]) -> tuple[dict[int, Column], list[int]]:
    """The time column of each column that has one, and the places of all columns that only say when."""
    key, everyone = asked(table, time).key, range(len(table.columns))
    if key is False:
        return {}, []
    clocks = [index for index in everyone if _is_clock(table, index, picked)]
    counters = [index for index in everyone if _is_counter(table, index)]
    if key is not None:
        return dict.fromkeys(everyone, table.columns[clock := table.index(key)]), [clock, *clocks, *counters]
    counters = [index for index in counters if index not in picked]
    if own := {index: column.clock for index, column in enumerate(table.columns) if column.clock is not None}:
        used = set(own.values())
        return own, [index for index in everyone if table.columns[index] in used] + clocks + counters
    hinted = [i for i in everyone if i not in picked and i not in clocks and _may_be_clock(table.columns[i])]
    if paired := _paired(table, clocks, hinted, picked, counters):
        return paired[0], paired[1] + clocks + counters
    clocks = clocks or [index for index in hinted if _is_hinted(table.columns[index])]
    best = _without_stamps(table, clocks)
    if len(best) > 1:
        listed = " and ".join(f"{table.names[index]!r} (column {index + 1})" for index in best[:20])
        raise InputError(
            f"{table.path}: {listed} each look like time. If one serves all the signals, choose it with "
            "time=NAME (--time NAME). Otherwise name each after its signal, as in time_y."
        )
    unnamed = not table.columns[0].name and sum(column.holds_samples() for column in table.columns) > 1
    first = table.columns[0]
    if not best and any(column.rows is not None for column in table.columns) and first.rows is None:
        best = [0] if first.holds_samples() else []  # It was not parted among the channels.
    if not best and unnamed and 0 not in picked and _rises(table.columns[0].rough):
        best = [0]
    found = {index: table.columns[clock] for clock in (best + counters)[:1] for index in everyone}
    return found, clocks + best + counters


def _without_stamps(table: Table, clocks: list[int]) -> list[int]:
    """Times of day are the coarser clock, where a file has both kinds."""
    return [index for index in clocks if table.columns[index].stamps() is None] or clocks


def _paired(
    table: Table, clocks: list[int], hinted: list[int], picked: Collection[int], counters: list[int]
) -> tuple[dict[int, Column], list[int]] | None:
    """Among several time columns, each channel's own. None if that is open for one of them."""
    if len(clocks) + len(hinted) < 2:
        return None
    columns, others = table.columns, {*clocks, *hinted, *counters, *settings(table)}
    channels = [i for i, column in enumerate(columns) if i not in others and column.holds_samples()]
    owners = {_key(columns[index].name) for index in channels}
    # Beside a column that is plainly time, one that only mentions it must show whose it is.
    further = [
        index
        for index in hinted
        if not clocks or _owner(columns[index]) in owners or _is_numbered(columns[index])
    ]
    if len(several := _without_stamps(table, sorted(clocks + further))) < 2:
        return None
    by_name = {_owner(columns[index]): index for index in several if _owner(columns[index]) in owners}
    free = [index for index in several if index not in by_name.values()]
    found = {
        index: by_name.get(_key(columns[index].name), _nearest(table, index, free or several))
        for index in channels
    }
    if not found or any(found.get(index, 0) is None for index in picked or found):
        return None
    return {index: columns[clock] for index, clock in found.items() if clock is not None}, several


def _nearest(table: Table, channel: int, clocks: Sequence[int]) -> int | None:
    """The one in the channel's own struct or, where times and signals take turns, the last before it."""
    near = in_scope(table, channel, clocks)
    if len(near) == 1:
        return near[0]
    if any(second - first == 1 for first, second in itertools.pairwise(near)):
        return None
    last = near and not any(column.holds_samples() for column in table.columns[near[-1] + 1 :])
    return None if last else max((index for index in near if index < channel), default=None)


def in_scope(table: Table, channel: int, others: Collection[int]) -> list[int]:
    """Those of `others` that are in the innermost of the channel's structs that holds any."""
    name = table.columns[channel].name + "."
    scopes = {index: _scope(table.columns[index].name) for index in others}
    depths = {index: len(scope) for index, scope in scopes.items() if name.startswith(scope)}
    return [index for index, depth in depths.items() if depth == max(depths.values())]


def _scope(name: str) -> str:
    """'log.' from 'log.time'. The '.1' with which pandas numbers a repeated name is no field."""
    return name[: re.sub(r"\.\d+$", "", names.split_unit(name)[0]).rfind(".") + 1]


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", names.fold(names.split_unit(name)[0]))


def _owner(clock: Column) -> str:
    """The key of the signal that a time column is named after, as y is in time_y and yTime."""
    name = names.split_unit(clock.name)[0]
    field = re.sub(
        r"(?i)time(?:stamp)?|^t(?=[\W_])|(?<=[\W_])t$", "", name[len(scope := _scope(name)) :], count=1
    )
    return re.sub(r"[\W_]+", "", names.fold(scope + field))


def _is_numbered(column: Column) -> bool:
    return bool(re.fullmatch(r"time[ _.]?\d+", names.fold(names.split_unit(column.name)[0])))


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


def _is_hinted(column: Column) -> bool:
    """Enough to be the time of a whole table. A name such as t2 is enough only beside another time."""
    x_axis = column.name == "X" and bool(column.unit)
    return names.mentions_time(column.name) or names.is_time(column.alias) or x_axis


def _may_be_clock(column: Column) -> bool:
    in_time = column.unit in ("", "-") or names.seconds_per(column.unit) is not None
    hinted = _is_hinted(column) or _is_numbered(column)
    if in_time and not hinted and re.fullmatch(r"t[ _.]?\d+|.+[ _]t", names.split_unit(column.name)[0]):
        return _rises(column.rough, evenly=True)  # A temperature rises too, but not evenly.
    return in_time and hinted and _rises(column.rough)


def _is_counter(table: Table, index: int) -> bool:
    column = table.columns[index]
    if len(table.columns) < 2 or (not column.name and index > 0):
        return False
    if not (names.is_counter(column.name) or names.is_row_number(column.name)):
        return False
    # The names also serve signals, such as a step or a current i, so the values must count too.
    steps = np.diff(column.rough)
    return steps.size > 0 and bool(np.mean(steps == 1) > 0.5)


def _rises(values: np.ndarray, evenly: bool = False) -> bool:
    """Whether the values rise throughout, or like a clock with the odd fault."""
    steps = np.diff(values[np.isfinite(values)])
    if steps.size == 0 or (usual := np.median(steps)) <= 0:
        return False
    return bool((np.all(steps > 0) and not evenly) or np.mean(np.abs(steps - usual) <= JITTER * usual) >= 0.6)


def settings(table: Table) -> dict[int, Period]:
    """The columns or variables with one value that state a period, as Ts does, or a rate, as fs does."""
    found = {}
    for index, column in enumerate(table.columns):
        period, rate = (
            any(map(test, (column.name, column.alias))) for test in (names.is_period, names.is_rate)
        )
        if not (period or rate):
            continue
        values = np.unique(column.rough[~np.isnan(column.rough)])
        if len(values) == 1 and 1e-30 < values[0] < 1e30:
            if period:
                unit = unit_of_time(column)
                found[index] = Period(float(values[0]) * (unit or 1), sure=unit is not None)
            elif hertz := names.hertz_per(column.unit or "hz"):
                found[index] = Period(1 / (float(values[0]) * hertz), sure=bool(column.unit))
    return found


def setting_for(table: Table, channel: int, found: dict[int, Period]) -> int | None:
    """The place of the setting that holds for a channel. A period comes before a rate."""
    near = in_scope(table, channel, found) or list(found)
    near = [index for index in near if not is_rate(table.columns[index])] or near
    periods = [found[index].seconds for index in near]
    if periods and max(periods) > min(periods) * (1 + RATE_TOLERANCE):
        if is_rate(table.columns[near[0]]):
            return None
        listed = " and ".join(repr(table.names[index]) for index in near)
        raise InputError(f"{table.path}: {listed} give different sample periods. Keep the right one.")
    return next(iter(near), None)


def is_rate(column: Column) -> bool:
    return names.is_rate(column.name) or names.is_rate(column.alias)


def unit_of_time(column: Column) -> float | None:
    """The seconds in one unit of a column, if it states one."""
    if not column.unit or column.unit == "-" or names.is_counter(column.unit):
        return names.seconds_per(column.name)
    if (scale := names.seconds_per(column.unit)) is None:
        raise InputError(
            f"{column.path}: the unit {column.unit!r} of column {column.name!r} is not one of "
            f"s, ms, us, ns, min and h. Convert it to one of them.{opt_out(column)}"
        )
    return scale


def opt_out(column: Column) -> str:
    """Advice that is safe only if the column may be a signal: on a true clock, it would hide lost samples."""
    clock = names.is_time(column.name) or names.mentions_time(column.name) or column.stamps() is not None
    doubtful = not clock or names.split_unit(column.name)[0] == "T"
    return " If this column is not time, pass time=False (--time none)." * doubtful
