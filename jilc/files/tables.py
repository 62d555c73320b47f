"""Results as CSV and NPZ, for other programs."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jilc.atomic import PathLike, write_atomically
from jilc.errors import InputError
from jilc.studies.result import Study
from jilc.studies.sweep import Sweep


def export_study(path: PathLike, study: Study) -> None:
    columns = {
        "index": np.arange(study.samples),
        "final_rms": study.final_rms,
        "final_max": study.max_error[:, -1],
        "peak_error": study.peak_error,
        "peak_input": study.peak_input,
        "diverged_at": study.diverged_at,
    }
    _export(path, columns, columns | {"rms_error": study.rms_error, "max_error": study.max_error})


def export_sweep(path: PathLike, sweep: Sweep) -> None:
    maps = {name: array for name, array in sweep.summary().items() if name != "axes"}
    grid = dict(zip(sweep.axes, np.meshgrid(*sweep.axes.values(), indexing="ij"), strict=True))
    columns = {name: array.ravel() for name, array in (grid | maps).items()}
    _export(path, columns, sweep.axes | maps | {"final_rms": sweep.final_rms})


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Columns of equal length, at full precision. Infinity is written as inf."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True))
    write_atomically(path, text.getvalue())


def write_npz(path: PathLike, arrays: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def _export(path: PathLike, columns: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".csv":
        write_csv(path, columns)
    elif suffix == ".npz":
        write_npz(path, arrays)
    else:
        raise InputError(f"Cannot export to {path}. Give a name that ends in .csv or .npz.")
