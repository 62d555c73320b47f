"""Pick columns from a table, each with what the file says about its times."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError, warn
from jilc.signals.columns import Column, Period, Start
from jilc.signals.messages import own_rows
from jilc.signals.table import Table
from jilc.signals.time.finding import TimeKey, asked, is_rate, setting_for, settings, time_columns

Key = str | int | None


class Picked(NamedTuple):
    """A signal.

    Attributes:
        held: Whether it is an input.
        clock: Its time column, with a row for each of its samples.
        setting: A column such as Ts that holds its `period`.
        unit: The seconds in a unit of time, if the user has said so.
        timed: False if the user has said that there are no times.
    """

    table: Table
    column: Column
    values: np.ndarray
    held: bool
    clock: Column | None
    period: Period | None
    setting: Column | None
    start: Start | None
    unit: float | None
    timed: bool

    @property
    def name(self) -> str:
        return self.table.name_of(self.column)


def pick(
    table: Table, columns: Sequence[Key], time: TimeKey, inputs: Collection[Key], expected: Sequence[int] = ()
) -> list[Picked]:
    if isinstance(columns, str) or isinstance(inputs, str) or len(columns) == 0:
        raise InputError("Give columns, and may_end_early, as lists such as ['u', 'y'].")
    chosen = {key: table.index(key) for key in columns if key is not None}
    clocks, not_data = time_columns(table, time, chosen.values())
    stated, (time, unit) = settings(table), asked(table, time)
    default = _only_data(table, {*not_data, *stated, *chosen.values()}) if None in columns else -1
    early = frozenset(default if key is None else table.index(key) for key in inputs)
    rows = own_rows(table, clocks, {*not_data, *stated})
    # A channel with a time column of its own may end before the others.
    table.require_whole_rows(frozenset(range(len(table.columns))) if len(set(clocks.values())) > 1 else early)
    found = []
    for index in (default if key is None else chosen[key] for key in columns):
        column, clock = table.columns[index], clocks.get(index)
        if (own := rows(index)) is not None:
            column = column.part(own) if column.rows is None else column
            clock = clock.part(own) if clock and clock.rows is None else clock
        values = _below_any_header(table, column.numbers(index in early), expected)
        period, setting = _header_period(table, column), None
        if (place := setting_for(table, index, stated)) is not None:
            # A rate is less sure than a period, since Fs is also a force: it counts as a header does.
            rate = is_rate(table.columns[place])
            period, setting = (
                (period or stated[place], None) if rate else (stated[place], table.columns[place])
            )
        start = column.start if clock is None or clocks[index] is column.clock else None
        held, timed = index in early, time is not False
        found.append(Picked(table, column, values, held, clock, period, setting, start, unit, timed))
    return found


def _header_period(table: Table, column: Column) -> Period | None:
    """A period that may be a mere default is real if it explains why the channel's length is its own."""
    if column.period is None or column.period.sure:
        return column.period
    lengths = {len(other.rough) for other in table.columns if other.period and other.period.sure}
    return column.period._replace(
        sure=bool(lengths) and lengths.isdisjoint(len(column.rough) + np.arange(-1, 2))
    )


def _below_any_header(table: Table, values: np.ndarray, expected: Sequence[int]) -> np.ndarray:
    if (line := table.lone_zero) is None:
        return values
    length = next((n for n in expected if len(values) - n in (0, 1)), None)
    header = length == len(values) - 1
    if length is None or (header and len(values) in expected):
        warn(
            f"{table.path}, line {line}: this 0 may be a sample, or the header that pandas writes. It is "
            f"read as {'the header' if header else 'a sample'}. To be sure, write it as 0.0 if it is a "
            "sample, and as a name if it is the header."
        )
    return values[1:] if header else values


def _only_data(table: Table, taken: Collection[int]) -> int:
    free = [index for index in range(len(table.columns)) if index not in taken]
    data = [index for index in free if table.columns[index].holds_samples()] or free
    if len(data) == 1:
        return data[0]
    if not data:
        raise InputError(
            f"{table.path} has no data column left among {', '.join(table.names[:50])}. "
            "Choose one by name or number, or pass time=False (--time none) if there is no time column."
        )
    listed = ", ".join(
        f"{index + 1} ({name})" if (name := table.columns[index].name) else str(index + 1)
        for index in data[:50]
    )
    table.require_names()
    raise InputError(f"{table.path} has several data columns: {listed}. Choose one by its name or number.")
