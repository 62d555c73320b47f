"""Pick columns from a table, each with what the file says about its times."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jilc.errors import InputError, warn
from jilc.signals.columns import Column, Period
from jilc.signals.resampling import Sampled
from jilc.signals.table import Table
from jilc.signals.timing import (
    CLOCK_TOLERANCE,
    Timing,
    find_time,
    measure,
    require_rate,
    seconds_of,
    stated_period,
    time_like,
)

Key = str | int | None
TimeKey = Key | Literal[False]


class Picked(NamedTuple):
    """A signal. `held` marks an input, and `setting` is a column such as Ts that holds its period."""

    table: Table
    column: Column
    values: np.ndarray
    held: bool
    clock: Column | None
    period: Period | None
    setting: Column | None

    @property
    def name(self) -> str:
        return self.table.name_of(self.column)

    def timing(self, dt: float | None) -> Timing:
        """The time column has the last word over a header, but must agree with a value such as Ts."""
        stated = self.period and self.period.seconds
        timing = Timing(None, None, len(self.values))
        if self.setting is not None and stated and dt:
            require_rate(self.setting, f"the file's period is {stated:g} s", stated, dt)
        if self.clock is None:
            self.table.require_no_blank()
        else:
            timing = measure(self.table, self.clock, stated if self.setting else dt, stated)
        if self.period is None or self.setting is not None:
            return timing._replace(dt=stated or timing.dt)
        return timing._replace(dt=self._with_header(self.period, timing.dt, dt))

    def _with_header(self, period: Period, measured: float | None, dt: float | None) -> float | None:
        said, path = f"the header gives a period of {period.seconds:g} s", self.table.path
        if measured is not None:
            if period.sure and abs(measured / period.seconds - 1) > CLOCK_TOLERANCE:
                warn(f"{path}: {said}, but time steps by {measured:g} s. The time column is believed.")
            return measured
        if dt is not None and period.sure:
            require_rate(self.column, said, period.seconds, dt)
        if dt is None and not period.sure and period.seconds >= 1:
            warn(
                f"{path}: {said}, but that may be a default, or in another unit. If it is wrong, give "
                "dt (--dt)."
            )
        return period.seconds if dt is None or period.sure else None

    def sampled(self, dt: float | None) -> Sampled:
        period, name = self.period, f"{self.table.path}"
        stated = period.seconds if period and (period.sure or dt is None) else None
        times = None if self.clock is None else seconds_of(self.clock, stated)
        if times is None:
            if (step := stated or dt) is None:
                raise InputError(
                    f"Cannot resample {name}: it has no times. Name their column with time= (--time)."
                )
            self.timing(None)
            times = step * np.arange(len(self.values))
        if not 0 <= len(times) - len(self.values) <= self.held:
            raise InputError(f"{name}: {self.name!r} has {len(self.values)} samples, but {len(times)} times.")
        return Sampled(times, self.values, self.held, name)


def pick(
    table: Table, columns: Sequence[Key], time: TimeKey, inputs: Collection[Key], expected: Sequence[int] = ()
) -> list[Picked]:
    if isinstance(columns, str) or isinstance(inputs, str) or len(columns) == 0:
        raise InputError("Give columns, and may_end_early, as lists such as ['u', 'y'].")
    chosen = {key: table.index(key) for key in columns if key is not None}
    clock, not_data = time_columns(table, time, chosen.values())
    stated, settings = stated_period(table)
    default = _only_data(table, {*not_data, *settings, *chosen.values()}) if None in columns else -1
    early = frozenset(default if key is None else table.index(key) for key in inputs)
    table.require_whole_rows(early)
    found = []
    for index in (default if key is None else chosen[key] for key in columns):
        column = table.columns[index]
        values = _below_any_header(table, column.numbers(index in early), expected)
        own = (column.clock if time is None else None) if clock is None else table.columns[clock]
        period, setting = (Period(stated), table.columns[settings[0]]) if stated else (column.period, None)
        found.append(Picked(table, column, values, index in early, own, period, setting))
    return found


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


def time_columns(table: Table, time: TimeKey, picked: Collection[int]) -> tuple[int | None, list[int]]:
    if time is None:
        return find_time(table, picked)
    if time is False or (time == "none" and "none" not in table.names):
        return None, []
    clock = table.index(time)
    return clock, [clock, *time_like(table, picked)]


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
    raise InputError(f"{table.path} has several data columns: {listed}. Choose one by its name or number.")
