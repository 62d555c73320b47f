"""Read chosen signals from a file, and check them against its time column."""

import math
import numbers
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError
from jilc.signals.arrays import loader_for, read_arrays
from jilc.signals.cells import DECIMAL_OPTION
from jilc.signals.source import read_bytes
from jilc.signals.table import Table
from jilc.signals.text import read_text
from jilc.signals.timing import RATE_TOLERANCE, Timing, find_time, measure, stated_period, time_like

Key = str | int | None
TimeKey = Key | Literal[False]


@dataclass(frozen=True, eq=False)
class Signals:
    """Signals from one file.

    Attributes:
        values: One float64 vector for each column, in the order asked.
        names: Their names in the file. A column without one goes by its number.
        dt: The sample period in seconds, if a time column or a value such as Ts gives it.
        first_time: The time of the first row in seconds, or its count if time is a sample counter.
    """

    values: tuple[np.ndarray, ...]
    names: tuple[str, ...]
    dt: float | None
    first_time: float | None


def read_table(path: PathLike, *, decimal: str | None = None, encoding: str | None = None) -> Table:
    """Read a CSV, TSV, text, .npy, .npz or .mat file, without looking at its time column."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark cannot be {decimal!r}: {DECIMAL_OPTION}.")
    name = os.fspath(path)
    content = read_bytes(name)
    if loader := loader_for(name, content):
        return read_arrays(name, content, loader)
    return read_text(name, content, decimal, encoding)


def read_signals(
    path: PathLike,
    columns: Sequence[Key],
    *,
    time: TimeKey = None,
    dt: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    may_end_early: Collection[Key] = (),
) -> Signals:
    """Read evenly sampled signals, or raise an `InputError` that names the line at fault.

    Args:
        path: A CSV, TSV, text, .npy, .npz or .mat file.
        columns: Names, or numbers from 1. None is the one data column that is not otherwise chosen.
        time: The time column. None detects it; False or "none" says that there is none.
        dt: The sample period in seconds that the file must have, if it gives one.
        decimal: "." or ",", where the file leaves it open.
        encoding: The code page of a text file without a byte-order mark.
        may_end_early: Those of `columns` that may lack the last row, as an input beside an output does.
    """
    if isinstance(columns, str) or isinstance(may_end_early, str) or len(columns) == 0:
        raise InputError("Give columns, and may_end_early, as lists such as ['u', 'y'].")
    if dt is not None and not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf):
        raise InputError(f"dt must be a positive number of seconds, not {dt!r}.")
    table = read_table(path, decimal=decimal, encoding=encoding)
    chosen = {key: table.index(key) for key in columns if key is not None}
    clock, not_data = _time_columns(table, time, chosen.values())
    stated, settings = stated_period(table)
    default = _only_data(table, {*not_data, *settings, *chosen.values()}) if None in columns else -1
    picked = [default if key is None else chosen[key] for key in columns]
    early = frozenset(default if key is None else table.index(key) for key in may_end_early)

    table.require_whole_rows(early)
    values = tuple(table.columns[index].numbers(index in early) for index in picked)
    if stated is not None and dt is not None and not math.isclose(stated, dt, rel_tol=RATE_TOLERANCE):
        raise table.columns[settings[0]].error(
            0,
            f"the file's period is {stated:g} s, but {dt:g} s is expected. Record at that rate.",
        )
    if clock is None:
        table.require_no_blank()
        timing = Timing(None, None, max(map(len, values)))
    else:
        timing = measure(table, clock, stated or dt)
    for index, signal in zip(picked, values, strict=True):
        if not 0 <= timing.rows - len(signal) <= (index in early):
            other = table.names[clock] if clock is not None else table.names[picked[_longest(values)]]
            raise InputError(
                f"{table.path}: {table.names[index]!r} has {len(signal)} samples, but {other!r} has "
                f"{timing.rows}. Choose signals of one record, and its time with time=NAME (--time NAME)."
            )
    return Signals(values, tuple(table.names[i] for i in picked), stated or timing.dt, timing.first_time)


def read_signal(
    path: PathLike,
    column: Key = None,
    *,
    time: TimeKey = None,
    dt: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """Read one signal as a float64 vector. The arguments are those of `read_signals`."""
    return read_signals(path, [column], time=time, dt=dt, decimal=decimal, encoding=encoding).values[0]


def _longest(values: Sequence[np.ndarray]) -> int:
    return int(np.argmax([len(signal) for signal in values]))


def _time_columns(table: Table, time: TimeKey, picked: Collection[int]) -> tuple[int | None, list[int]]:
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
