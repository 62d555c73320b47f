"""Results as CSV and NPZ, for other programs."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jilc.atomic import PathLike, write_atomically
from jilc.checks import Value
from jilc.errors import InputError
from jilc.signals.writing import header_line


def write_csv(path: PathLike, columns: Mapping[str, ArrayLike]) -> None:
    """Columns of equal length, at full precision. Infinity is written as inf."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    text.write(header_line(columns, ","))
    writer.writerows(zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True))
    write_atomically(path, text.getvalue())


def write_npz(path: PathLike, arrays: Mapping[str, Value]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def export(path: PathLike, columns: Mapping[str, ArrayLike], arrays: Mapping[str, ArrayLike]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        write_csv(path, columns)
    elif suffix == ".npz":
        write_npz(path, arrays)
    else:
        raise InputError(f"Cannot export to {path}. Give a name that ends in .csv or .npz.")
