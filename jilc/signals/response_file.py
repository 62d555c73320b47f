"""Read a frequency response from a table: frequency, with magnitude and phase or real and imaginary parts."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError, unknown, warn
from jilc.signals.columns import Column
from jilc.signals.names import fold
from jilc.signals.reading import read_table
from jilc.signals.table import Table

_HERTZ = {"hz": 1.0, "khz": 1e3, "rad/s": 0.5 / np.pi}
_KINDS = (*_HERTZ, "db", "abs", "deg", "rad", "real", "imag", "uncertainty", "percent", "-")
_OPTION = "say what each column holds, such as columns='hz,db,deg' (--frf-columns)"


class FrequencyResponse(NamedTuple):
    """Measured data, as `from_frf` takes them.

    Attributes:
        response: complex, [frequencies], or [responses, frequencies] if there are several.
        uncertainty: how far each value may be off, as a share of its size, if that is known.
    """

    hertz: np.ndarray
    response: np.ndarray
    uncertainty: np.ndarray | None = None


def read_frf(
    path: PathLike,
    columns: str | Sequence[str] | None = None,
    **options: Any,
) -> FrequencyResponse:
    """Read a frequency response from any file that `read_signal` reads. It warns if it assumes a unit.

    Args:
        columns: what each column holds, in order, if the header does not say. Choose from hz, khz, rad/s;
            db, abs; deg, rad; real, imag; uncertainty, percent; and - for one to skip. Further pairs of
            columns are further responses.
        options: `decimal`, `encoding`, `data_line` and `sheet`, as for `read_signal`.
    """
    table = read_table(path, **options)
    table.require_whole_rows()
    kinds = [_kind(column) for column in table.columns] if columns is None else _stated(table, columns)

    def found(*wanted: str) -> list[np.ndarray]:
        pairs = zip(table.columns, kinds, strict=True)
        return [_converted(column, kind) for column, kind in pairs if kind in wanted]

    axes, cartesian = found(*_HERTZ), "real" in kinds and "imag" in kinds
    first, second = (found("real"), found("imag")) if cartesian else (found("db", "abs"), found("deg", "rad"))
    if not axes or not first or len(first) != len(second):
        raise InputError(
            f"{table.path} must hold a frequency, with a magnitude and a phase or with real and imaginary "
            f"parts, but its columns are {', '.join(table.names[:20])}. Name them so, or {_OPTION}."
        )
    shares = found("uncertainty", "percent")
    if len({len(part) for part in (*axes, *first, *second, *shares)}) > 1 or not np.allclose(
        axes, axes[0], 1e-4, 0
    ):
        raise InputError(
            f"The columns of {table.path} do not share their frequencies. Keep those of one set."
        )
    rows = (
        np.array(first) + 1j * np.array(second)
        if cartesian
        else np.array(first) * np.exp(1j * np.array(second))
    )
    return FrequencyResponse(
        axes[0], rows[0] if len(rows) == 1 else rows, np.max(shares, 0) if shares else None
    )


def _stated(table: Table, columns: str | Sequence[str]) -> list[str]:
    kinds = [fold(str(kind)) for kind in (columns.split(",") if isinstance(columns, str) else columns)]
    for kind in sorted(set(kinds) - set(_KINDS)):
        raise unknown("kind of column", kind, _KINDS)
    if len(kinds) != len(table.columns):
        raise InputError(
            f"{table.path} has {len(table.columns)} columns, but {len(kinds)} are described. "
            "Write - for one to skip."
        )
    return kinds


def _kind(column: Column) -> str:
    text = fold(re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", f"{column.name} {column.unit}"))
    words = set(re.findall(r"[^\W\d_]+", text))

    def has(some: str) -> bool:
        return not words.isdisjoint(some.split())

    def assumed(kind: str, meaning: str) -> str:
        warn(
            f"{column.path}: {column.name!r} states no unit, and is read as {meaning}. To be sure, {_OPTION}."
        )
        return kind

    if has("uncertainty unc"):
        if has("db deg"):
            raise InputError(
                f"{column.path}: give {column.name!r} as a share of the response, or in percent."
            )
        return "percent" if "%" in text or has("percent") else "uncertainty"
    if has("coherence coh std stdev sigma variance error"):
        return "-"
    if re.search(r"rad ?(/|_|per)? ?s(ec)?\b", text) and not has(
        "mag magnitude gain amplitude real imag re im"
    ):
        return "rad/s"
    if has("phase angle phi arg"):
        if has("deg degree degrees grad") or "°" in text or has("rad radian radians"):
            return "rad" if has("rad radian radians") else "deg"
        wide = np.nanmax(np.abs(column.rough), initial=0) > 4 * np.pi
        return assumed("deg", "degrees") if wide else assumed("rad", "radians")
    if has("re real im imag imaginary"):
        return "real" if has("re real") else "imag"
    if has("db"):
        return "db"
    if has("mag magnitude gain amplitude amp abs modulus betrag"):
        if column.unit or has("abs linear lin"):
            return "abs"
        return assumed("db", "decibels") if np.any(column.rough < 0) else assumed("abs", "a plain ratio")
    if has("hz khz"):
        return "khz" if has("khz") else "hz"
    if has("f freq frequency frequenz omega w ω") and not column.unit:
        return assumed("rad/s", "rad/s") if has("omega w ω") else assumed("hz", "hertz")
    return "deg" if has("deg degrees") else "-"


def _converted(column: Column, kind: str) -> np.ndarray:
    values = column.numbers()
    if kind in (*_HERTZ, "abs", "uncertainty", "percent"):
        for row in np.flatnonzero(values < 0)[:1]:
            raise column.error(row, f"{values[row]:g} cannot be negative. If it is in decibels, {_OPTION}.")
    if kind == "db":
        return 10 ** (np.minimum(values, 6000) / 20)
    return values * (_HERTZ | {"deg": np.pi / 180, "percent": 0.01}).get(kind, 1.0)
