"""Values that are named where they stand, as in 'cmd 0.5 pos 0.1', 'u=1 y=2' or '0.01,pos,0.1'."""

import collections
import copy
import dataclasses
import re

import numpy as np

from jilc.signals import names
from jilc.signals.columns import Column, TextColumn
from jilc.signals.source import MAX_COLUMNS, too_large
from jilc.signals.table import Table
from jilc.signals.text.cells import is_number, is_value, resembles_sample

_PAIR = re.compile(
    r"(?:^|(?<=[\s,;|]))([^\W\d][\w./\[\]]*|/[\w./\[\]]+) ?[=:] *([^\s;|]*?)(?=[\s;|]|,[^\d]|,?$)"
)
_HOLDS_NAMES = re.compile(
    r"(?:topic|signal|channel|tag|variable|key|sensor|parameter|axis|label|) ?(?:name|id)?"
)


def with_separate_labels(lines: list[tuple[int, str]]) -> list[tuple[int, str]] | None:
    """Rows such as 'u=1, y=2' with tabs between names and values, or None if the data are not like that."""

    def cells(line: str) -> list[str] | None:
        lead, *parts = _PAIR.split(line[:20_000].strip())
        lead, between = lead.strip(" \t,;|[]"), "".join(parts[2::3]).strip(" \t,;|")
        pairs = [cell for pair in zip(parts[::3], parts[1::3], strict=True) for cell in pair]
        return [lead] * bool(lead) + pairs if pairs and not between and (not lead or is_value(lead)) else None

    last = [line for _, line in lines[-20:] if line.strip()]
    labelled = [row for row in map(cells, last) if row and is_number(row[-1])]
    # A list of settings names each once.
    if len(labelled) < 0.9 * len(last) or len({tuple(row[-2::-2]) for row in labelled}) >= len(labelled):
        return None
    return [(number, "\t".join(cells(line) or [" ".join(line.split())])) for number, line in lines]


def recurring_labels(rows: list[list[str]]) -> set[str]:
    """The names in rows of data that alternate between a name and a value, after any time."""
    pairs = [cells[is_value(cells[0]) :] for cells in rows]
    whole = [
        cells[::2]
        for cells in pairs
        if cells and len(cells) % 2 == 0 and all(map(_is_label, cells[::2]))
        if all(map(resembles_sample, cells[1::2]))
    ]
    counts = collections.Counter(label for labels in whole for label in labels)
    return {label for label, count in counts.items() if count > 1 and len(whole) >= 0.8 * len(rows)}


def _is_label(cell: str) -> bool:
    return bool(cell) and not resembles_sample(cell)


def named_by_labels(table: Table, alternating: bool) -> Table:
    """A column of labels names the values beside it. Where the labels take turns, each is a channel.

    Args:
        alternating: Whether there is no header, and each value follows a label.
    """
    columns, parted = list(table.columns), []
    for index, column in enumerate(table.columns):
        assert isinstance(column, TextColumn)
        if alternating:
            named = range(index + 1, len(columns))[:1]
        elif column.name and _HOLDS_NAMES.fullmatch(names.fold(column.name).replace("_", " ")):
            named = range(len(columns))
        else:
            continue
        if not named or sum(map(_is_label, column.texts[:99])) < 0.8 * len(column.texts[:99]):
            continue
        labels, first, kinds = np.unique(column.texts, return_index=True, return_inverse=True)
        if len(labels) == 1 and alternating:
            columns[index + 1] = _renamed(columns[index + 1], str(labels[0]))
        elif 2 * len(labels) <= len(kinds) and _are_messages(kinds, table):
            for row in (row for label, row in zip(labels, first, strict=True) if not _is_label(label)):
                raise column.error(
                    row, "the row names no channel. Repair it, or delete it if it is no sample."
                )
            values = [i for i in named if columns[i].holds_samples() and not _says_when(columns[i], i == 0)]
            if len(labels) * len(values) > MAX_COLUMNS:
                raise too_large(table.path, f"{MAX_COLUMNS} channels")
            for kind, place in ((kind, place) for kind in np.argsort(first) for place in values):
                name = f"{labels[kind]}" + f".{columns[place].name}" * (len(values) > 1)
                parted.append(_renamed(columns[place].part(np.flatnonzero(kinds == kind)), name))
            for place in values:
                columns[place] = column  # A mixture of channels must not be read as one.
        elif alternating:
            row = int(np.argmax(kinds != np.bincount(kinds).argmax()))
            fault = column.error(row, f"{column.texts[row]!r} is not the name that most rows have there.")
            table = dataclasses.replace(table, misfit=f"{fault} Repair the line.")
    return dataclasses.replace(table, columns=(*dict.fromkeys(columns), *parted))


def _says_when(column: Column, first: bool) -> bool:
    by_name = (names.is_time, names.mentions_time, names.is_row_number)
    if column.name and any(test(column.name) for test in by_name):
        return True
    return first and bool(np.all(np.diff(column.rough) >= 0))


def _are_messages(kinds: np.ndarray, table: Table) -> bool:
    """A status changes now and then. Messages take turns or, if sorted by name, start their times again."""
    changes = np.flatnonzero(np.diff(kinds))
    if len(changes) == 0:
        return False
    clock = next((column for column in table.columns if names.is_time(column.name)), table.columns[0])
    times = clock.rough if clock.stamps() is None else np.unique(clock.stamps() or (), return_inverse=True)[1]
    if len(changes) == kinds.max():
        return bool(np.all(times[changes + 1] < times[changes]))
    # Each but the fastest then appears for a row or two at a time.
    return bool(np.sum(kinds != np.bincount(kinds).argmax()) <= 2 * len(changes) >= 6)


def _renamed(column: Column, label: str) -> Column:
    column = copy.copy(column)
    column.name, column.whole = label.rstrip(":="), column
    column.unit = names.split_unit(column.name)[1] or column.unit
    return column
