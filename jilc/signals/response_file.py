"""Read a frequency response from a table: frequency, with magnitude and phase or real and imaginary parts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError, unknown, warn
from jilc.signals import response_columns as held
from jilc.signals.columns import Column
from jilc.signals.names import fold
from jilc.signals.reading import read_table
from jilc.signals.response_columns import ANGLES, HERTZ, OPTION, SIZES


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
        columns: what each column holds, in order, if the header does not say. Choose from hz, khz, mhz,
            rad/s; db, abs; deg, rad; real, imag; ref-db, ref-abs for a magnitude to divide by; uncertainty,
            percent; and - for one to skip. Further pairs of columns are further responses. A cell with two
            numbers counts as two columns.
        options: `decimal`, `encoding`, `data_line` and `sheet`, as for `read_signal`.
    """
    table = read_table(path, **options)
    parts = [part for column in table.columns for part in held.parts_of(column)]
    own = [part.column for part in parts]
    if columns is None:
        table.require_names()
        kinds = _with_references(own, list(map(held.kind_of, parts)))
    else:
        kinds = _stated(table.path, len(parts), columns)
    pair = (("real",), ("imag",)) if "real" in kinds and "imag" in kinds else (SIZES, ANGLES)
    places = [
        [index for index, kind in enumerate(kinds) if kind in wanted]
        for wanted in (HERTZ, *pair, ("uncertainty", "percent"), ("ref-db", "ref-abs"))
    ]
    if not places[0] or not places[1] or len(places[1]) != len(places[2]):
        named = ", ".join(column.name or str(index + 1) for index, column in enumerate(own[:20]))
        raise InputError(
            f"{table.path} must hold a frequency, with a magnitude and a phase or with real and imaginary "
            f"parts, but its columns are {named}. Name them so, or {OPTION}."
        )
    apart = InputError(f"The columns of {table.path} do not share their frequencies. Keep those of one set.")
    for index in (index for each in places for index in each):
        if len(own[index].rough) != len(own[places[0][0]].rough):
            own[index].numbers()
            raise apart
    rows = _measured(own[places[0][0]], [own[index] for index in places[1] + places[2]])
    axes, first, second, shares, references = (
        np.array([held.converted(own[index].part(rows), kinds[index]) for index in each]) for each in places
    )
    if not np.allclose(axes, axes[0], 1e-4, 0):
        raise apart
    responses = first + 1j * second if "real" in pair[0] else first * np.exp(1j * second)
    for reference, index in zip(references, places[4], strict=True):
        for row in np.flatnonzero(reference == 0)[:1]:
            raise own[index].error(
                rows[row], "the reference is zero, so there is no response. Delete the row."
            )
        responses = responses / reference
    if columns is None:
        responses = _without_a_flat_one([own[index] for index in places[1]], responses)
    uncertainty = np.max(shares, 0) if len(shares) else None
    return FrequencyResponse(axes[0], responses[0] if len(responses) == 1 else responses, uncertainty)


def _stated(path: str, count: int, columns: str | Sequence[str]) -> list[str]:
    kinds = [fold(str(kind)) for kind in (columns.split(",") if isinstance(columns, str) else columns)]
    for kind in sorted(set(kinds) - set(held.KINDS)):
        raise unknown("kind of column", kind, held.KINDS)
    if len(kinds) != count:
        raise InputError(
            f"{path} has {count} columns of numbers, but {len(kinds)} are described. Write - for one to skip."
        )
    return kinds


def _with_references(columns: list[Column], kinds: list[str]) -> list[str]:
    """An analyser also lists its reference channel's magnitude. That is the one with no phase of its own."""
    sizes, angles = ([i for i, kind in enumerate(kinds) if kind in wanted] for wanted in (SIZES, ANGLES))
    if not 0 < len(angles) < len(sizes) or "real" in kinds:
        return kinds
    words, paired = [held.words_in(column.name) for column in columns], []
    for angle in angles:
        ranks = {
            i: (len(words[i] & words[angle]), not held.is_level(columns[i]), -abs(angle - 0.5 - i))
            for i in sizes
        }
        paired.append(max(ranks, key=ranks.__getitem__))
        sizes.remove(paired[-1])
    kinds, response = list(kinds), columns[paired[0]]
    for index in sizes:
        other, as_read = columns[index], kinds[index]
        with np.errstate(all="ignore"):
            one = np.abs(other.rough - (as_read == "abs")) < (0.002 if as_read == "abs" else 0.02)
            twice = np.allclose(_ratio(other, as_read), _ratio(response, kinds[paired[0]]), 0.01, 0, True)
        divide = held.is_level(other) and fold(other.unit) == fold(response.unit) and len(sizes) == 1
        kinds[index] = f"ref-{as_read}" if divide else "-"
        ratio_and_level = held.is_level(other) and not held.is_level(response)
        if not (ratio_and_level or twice or np.all(one | np.isnan(other.rough))):
            instead = ",".join([*kinds[:index], "-" if divide else f"ref-{as_read}", *kinds[index + 1 :]])
            warn(
                f"{other.path}: {other.name!r} has no phase, so it is taken for a reference channel. "
                f"{response.name!r} is {'divided by it' if divide else 'read as already divided by it'}. If "
                f"that is wrong, pass columns='{instead}' (--frf-columns {instead})."
            )
    return kinds


def _ratio(column: Column, kind: str) -> np.ndarray:
    return 10 ** (column.rough / 20) if kind == "db" else column.rough


def _without_a_flat_one(columns: list[Column], responses: np.ndarray) -> np.ndarray:
    """A reference channel that has a phase too looks like a response that never changes."""
    with np.errstate(all="ignore"):
        change = np.abs(responses / np.abs(responses[:, :1]) - 1).max(axis=1)
    if len(flat := np.flatnonzero(change < 0.1)) != 1 or np.sort(change)[1:2].sum() < 0.5:
        return responses
    column = columns[flat[0]]
    warn(
        f"{column.path}: {column.name!r} hardly changes, so it is taken for a reference channel, and the "
        f"response is divided by it. If that is wrong, {OPTION}."
    )
    return np.delete(responses, flat, axis=0) / responses[flat]


def _measured(frequency: Column, response: list[Column]) -> np.ndarray:
    """The rows that the sweep reached. An analyser fills the others with NaN, zeros or nothing."""
    values = np.array([column.rough for column in response])
    count, missing = values.shape[1], np.any([column.lost() for column in response], axis=0)
    missing &= np.isfinite(frequency.rough) | frequency.lost()
    rising = np.nanargmax(np.append(frequency.rough, -1)) > 0
    reached = np.flatnonzero(~(missing | (rising & ~values.any(axis=0))))
    if len(reached) < 2:
        return np.arange(count)
    first, last = int(np.argmin(missing)), int(reached[-1])
    if (kept := last + 1 - first) < count:
        warn(
            f"{frequency.path}: the sweep seems to have been stopped. Only {kept} of its {count} frequencies "
            f"have a response, from {frequency.place(first)} to {frequency.place(last)}, and those are read."
        )
    return np.arange(first, last + 1)
