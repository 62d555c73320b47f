"""Read the signals of several channels from a file: by their names, or in the file's order."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError, warn
from jilc.labels import name_and_unit
from jilc.signals.columns import Column
from jilc.signals.names import fold, same_unit, split_unit
from jilc.signals.picking import Key
from jilc.signals.reading import read_table, signals_in, table_options
from jilc.signals.table import Table, at
from jilc.signals.time.alignment import Signals
from jilc.signals.time.finding import settings, time_columns

Columns = Key | Sequence[Key]
"""Names or numbers, in a list or in one text with commas."""


def identifier(name: str) -> str:
    """A channel's name without its unit, in the letters that every format allows."""
    return re.sub(r"\W+", "_", name_and_unit(name)[0])


def listed(columns: Columns, table: Table) -> list[int] | None:
    if columns is None:
        return None
    if isinstance(columns, str) and columns not in table.names:
        columns = [part.strip() for part in columns.split(",")]
    found = [table.index(key) for key in (columns if isinstance(columns, list | tuple) else [columns])]  # type: ignore[arg-type]
    if len(set(found)) < len(found):
        raise InputError(f"{table.path}: a column is chosen twice. Choose another for each channel.")
    return found


def data_columns(table: Table, time: Any, taken: Collection[int] = ()) -> list[int]:
    others = {*time_columns(table, time, taken)[1], *settings(table), *taken}
    return [i for i, column in enumerate(table.columns) if i not in others and column.holds_samples()]


def by_name(table: Table, names: Sequence[str], option: str, any_unit: bool = False) -> list[int] | None:
    """The column of each name, or None if the file has none of them. It refuses another unit."""
    found = {name: _matches(table, name) for name in names}
    if not any(found.values()):
        return None
    for name, places in found.items():
        if len(places) != 1:
            fault = f"has {'several columns' if places else 'no column'} for {name!r}"
            raise InputError(
                f"{table.path} {fault}. Choose from {', '.join(table.names[:50])} with {option}."
            )
        column, wanted = table.columns[places[0]], name_and_unit(name)[1]
        whole = _key(column.name) == _key(identifier(name)) and split_unit(column.name)[1]
        if wanted and column.unit and not (whole or any_unit) and not same_unit(unit_of(column), wanted):
            raise InputError(
                f"{table.path}: {column.name!r} is in {column.unit}, but the channel is {name!r}. "
                f"Convert it or, if the units are the same, choose the columns with {option}."
            )
    return [places[0] for places in found.values()]


def chosen(
    table: Table,
    names: Sequence[str],
    columns: Columns,
    option: str,
    time: Any = None,
    taken: Collection[int] = (),
    strict: bool = False,
    any_unit: bool = False,
) -> list[int]:
    """The column of each channel.

    With `strict`, columns that are named otherwise are not taken in their order, and nameless ones only with
    a warning.
    """
    found = listed(columns, table) or by_name(table, names, option, any_unit)
    if in_order := found is None:
        table.require_names()
        found = data_columns(table, time, taken)
    assert found is not None
    own = [table.columns[i].name for i in found]
    renamed = in_order and all(own) and not all(re.fullmatch(r"[uyr]\d*", name) for name in names)
    if len(found) != len(names) or (renamed and strict):
        has = (
            f"{len(found)} column(s) are chosen"
            if columns is not None
            else f"it has {', '.join(table.names[:50])}"
        )
        raise InputError(
            f"{table.path} must have a column for each of {', '.join(names)}, but {has}. "
            f"Name them so, or choose them in that order with {option}."
        )
    if renamed:
        pairs = ", ".join(f"{column!r} as {name!r}" for column, name in zip(own, names, strict=True))
        warn(f"{table.path} is read in its order: {pairs}. To be sure, choose the columns with {option}.")
    elif in_order and strict and not all(own):
        pairs = ", ".join(f"column {i + 1} as {name!r}" for i, name in zip(found, names, strict=True))
        warn(
            f"{table.path} has no header, so nothing shows that its axes are in this order: {pairs}. To be "
            f"sure, add a header, or choose the columns with {option}."
        )
    return found


def read_channels(
    path: PathLike,
    names: Sequence[str] | None,
    columns: Columns = None,
    option: str = "column (--column)",
    beside: Columns = None,
    **reading: Any,
) -> tuple[np.ndarray, float | None]:
    """The signals, [samples, channels], and any sampling time.

    One name reads a vector, as `read_signal` does.

    With no `names`, it reads the chosen columns, or else all. The columns `beside` hold something else.
    """
    values, read, _ = channels_with_units(path, names, columns, option, beside, **reading)
    return values, read.dt


def channels_with_units(
    path: PathLike,
    names: Sequence[str] | None,
    columns: Columns,
    option: str,
    beside: Columns,
    **reading: Any,
) -> tuple[np.ndarray, Signals, tuple[str, ...]]:
    """The signals of `read_channels`, what the file says of their times, and the unit of each."""
    opening, timing = table_options(reading)
    table = read_table(path, **opening)
    taken, time = listed(beside, table) or [], timing.get("time")
    if names is None:
        places = listed(columns, table) or data_columns(table, time, taken)
        if columns is None and len(places) > 1:
            table.require_names()
        keys: list[Any] = list(map(at, places)) or [None]
    elif len(names) > 1:
        keys = list(map(at, chosen(table, names, columns, option, time, taken)))
    else:
        keys = list(map(at, listed(columns, table) or ())) if isinstance(columns, list) else [columns]
    read = signals_in(table, [*keys, *map(at, taken)], **timing)
    values = np.column_stack(read.values[: len(keys)]) if len(keys) > 1 else read.values[0]
    return values, read, units_in(table, read)[: len(keys)]


def units_in(table: Table, read: Signals) -> tuple[str, ...]:
    return tuple(unit_of(table.columns[table.names.index(name)]) for name in read.names)


def read_weights(
    path: PathLike, names: Sequence[str] | None, columns: Columns = None, **reading: Any
) -> np.ndarray:
    """One column for all outputs, or one for each."""
    found = read_channels(path, None, columns, **reading)[0]
    if names is None:
        return found
    if found.ndim > 1:
        return read_channels(path, names, columns, "its header", **reading)[0]
    if len(names) > 1 and columns is None:
        table = read_table(path, **table_options(reading)[0])
        if own := [name for name in names if _matches(table, name)]:
            raise InputError(
                f"{path} has weights for {own[0]!r} alone. Add a column for each other output or, if this "
                "one serves them all, name it weight."
            )
    return found


def unit_of(column: Column) -> str:
    """A logger that writes everything in capitals means milli by M, not mega."""
    unit = column.unit.strip("[]() ")
    return unit.lower() if column.name.isupper() and unit.isupper() and len(unit) > 1 else unit


def _key(name: str) -> str:
    return fold(re.sub(r"\W+", "_", name))


def _matches(table: Table, name: str) -> list[int]:
    wanted = _key(identifier(name))
    for texts in (table.names, [column.alias for column in table.columns]):
        if found := [i for i, text in enumerate(texts) if wanted in (_key(text), _key(split_unit(text)[0]))]:
            return found
    return []
