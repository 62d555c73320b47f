"""Read chosen signals from a file, and check them against its time column."""

import dataclasses
import math
import numbers
import os
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError
from jilc.signals.binary.arrays import loader_for, read_arrays
from jilc.signals.binary.tdms import read_tdms
from jilc.signals.binary.workbook import is_workbook, sheet_lines
from jilc.signals.foreign import refuse_foreign
from jilc.signals.picking import Key, pick
from jilc.signals.source import decode_lines, read_bytes
from jilc.signals.table import Table
from jilc.signals.text.cells import DECIMAL_OPTION
from jilc.signals.text.rows import read_lines
from jilc.signals.time.alignment import Signals, together
from jilc.signals.time.finding import TimeKey


def read_table(
    path: PathLike,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    data_line: int | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read a file without looking at its time column. The arguments are those of `read_signals`."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark cannot be {decimal!r}: {DECIMAL_OPTION}.")
    if data_line is not None and (type(data_line) is not int or data_line < 1):
        raise InputError(f"data_line is the number of the first sample's line, from 1, not {data_line!r}.")
    name = os.fspath(path)
    content = read_bytes(name)
    refuse_foreign(name, content)
    if is_workbook(content):
        return read_lines(name, sheet_lines(name, content, sheet, decimal), decimal, data_line, "\t")
    if content.startswith(b"TDSm"):
        return read_tdms(name, content)
    if loader := loader_for(name, content):
        return read_arrays(name, content, loader)
    lines, guessed = decode_lines(name, content, encoding)
    return dataclasses.replace(read_lines(name, lines, decimal, data_line), guessed_encoding=guessed)


def read_signals(
    path: PathLike,
    columns: Sequence[Key],
    *,
    time: TimeKey = None,
    dt: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    may_end_early: Collection[Key] = (),
    data_line: int | None = None,
    sheet: str | int | None = None,
    resample: bool = False,
    expected: Sequence[int] = (),
) -> Signals:
    """Read evenly sampled signals, or raise an `InputError` that names the line at fault.

    Args:
        path: A table as text, an instrument's export, or an .xlsx, TDMS, .npy, .npz, .mat or HDF5 file.
        columns: Names, or numbers from 1. None is the one data column that is not otherwise chosen.
        time: The time column. None detects it; False or "none" says that there is none. "ms" or
            "clock [ms]" gives the unit of times that state none.
        dt: The sample period in seconds that the file must have, if it gives one.
        decimal: "." or ",", where the file leaves it open.
        encoding: The code page of a text file without a byte-order mark.
        may_end_early: Those of `columns` that are inputs. They may lack the last row.
        data_line: The line, or a sheet's row, of the first sample. None detects it.
        sheet: The name or number of a workbook's sheet. None is the only one with numbers.
        resample: Whether to interpolate at even times, `dt` apart if that is given.
        expected: The lengths that the signals may have, the likeliest first. They decide whether a lone 0
            at the top is a sample or a header.
    """
    table = read_table(path, decimal=decimal, encoding=encoding, data_line=data_line, sheet=sheet)
    return signals_in(
        table, columns, time=time, dt=dt, may_end_early=may_end_early, resample=resample, expected=expected
    ).warned()


def read_signal(
    path: PathLike,
    column: Key = None,
    *,
    time: TimeKey = None,
    dt: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    data_line: int | None = None,
    sheet: str | int | None = None,
    resample: bool = False,
    expected: Sequence[int] = (),
) -> np.ndarray:
    """Read one signal as a float64 vector. The arguments are those of `read_signals`."""
    table = read_table(path, decimal=decimal, encoding=encoding, data_line=data_line, sheet=sheet)
    return signals_in(table, [column], time=time, dt=dt, resample=resample, expected=expected).values[0]


def table_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of `read_signals`, parted into those of `read_table` and those of `signals_in`."""
    first = {key: options[key] for key in options.keys() & {"decimal", "encoding", "data_line", "sheet"}}
    return first, {key: value for key, value in options.items() if key not in first}


def signals_in(
    table: Table,
    columns: Sequence[Key],
    *,
    time: TimeKey = None,
    dt: float | None = None,
    may_end_early: Collection[Key] = (),
    resample: bool = False,
    expected: Sequence[int] = (),
) -> Signals:
    """`read_signals`, on a file that has been read."""
    if dt is not None and not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf):
        raise InputError(f"dt must be a positive number of seconds, not {dt!r}.")
    return together(pick(table, columns, time, may_end_early, expected), dt, resample, trial=bool(expected))
