"""Build a table from CSV, TSV or space-separated text."""

import functools
import itertools
import re
from collections.abc import Callable

import numpy as np

from jilc.errors import InputError, warn
from jilc.signals.columns import ArrayColumn, Column, TextColumn
from jilc.signals.source import MAX_COLUMNS, too_large
from jilc.signals.table import Table
from jilc.signals.text.cells import is_number, is_value, proven_mark, resembles_sample, unless_a_remark
from jilc.signals.text.export import Export
from jilc.signals.text.header import (
    Header,
    filled,
    find_header,
    fitted,
    header_before,
    may_be_pandas_header,
    usual_width,
    value_columns,
)
from jilc.signals.text.instruments import find_export
from jilc.signals.text.labels import named_by_labels, recurring_labels
from jilc.signals.text.settings import period_in
from jilc.signals.text.splitting import Row, cell_at, split_rows

_SETTINGS = 500


def read_lines(
    path: str, lines: list[str], decimal: str | None, data_line: int | None, separator: str | None = None
) -> Table:
    rows, remarks, separator = split_rows(path, lines, decimal, separator)
    if export := find_export(path, rows, data_line, separator):
        return _exported(path, export, decimal or export.decimal, separator, len(lines))
    if not any(is_value(cell) for row in rows for cell in row.cells):
        where = next((f", line {row.line}" for row in rows if any(map(resembles_sample, row.cells))), "")
        raise InputError(f"{path}{where}: no numbers found. Save one sample a row, as plain numbers.")
    if (labelled := _labelled_start(rows, data_line)) is not None:
        header = Header(labelled, [], [])
    elif data_line is None:
        header = find_header(path, rows, remarks, separator)
    else:
        header = header_before(path, rows, remarks, data_line)
    header = header if labelled is not None else fitted(path, header, rows, lines, separator)
    body = rows[header.start :]
    while body and not _is_sample_row(body[-1]):
        body.pop()
    data = [row for row in body if _is_sample_row(row)]
    if separator == "," and decimal == "," and not header.names and '"' not in lines[data[0].line - 1]:
        raise InputError(
            f"{path}, line {data[0].line}: commas cannot be both the separator and the decimal mark. "
            "Save the file with semicolons, or pass decimal='.' (--decimal .)."
        )
    file_mark, width = _file_mark(data, separator), len(header.names) or usual_width(data)
    if not (header.names or header.misfit) and width > len(data) and _lies_in_rows(data):
        return Table(path, tuple(_row_signal(path, row, data, decimal, file_mark) for row in data))
    if width > MAX_COLUMNS:
        raise too_large(path, f"{MAX_COLUMNS} columns")
    ends_in_break = data[-1].line < len(lines)
    needed = min(value_columns(data)[-1] + 1, width)
    short_end = _check_widths(path, data, width, needed, ends_in_break, separator)
    if not ends_in_break:
        _check_last_number(path, data)
    if set(header.units) == {"-"} and width == 1 and data_line is None:
        warn(f"{path}: the '-' below the header is read as a unit. If it is a lost sample, fill it in.")
    place, period = _place(data), period_in(lines[: min(data[0].line - 1, _SETTINGS)], decimal)
    columns = []
    for index in range(width):
        name, unit = cell_at(header.names, index), cell_at(header.units, index)
        texts = [cell_at(row.cells, index) for row in data]
        columns.append(TextColumn(path, name, unit, texts, place, decimal, file_mark))
        columns[-1].period = period
    lone = width == 1 and not header.names and data_line is None and may_be_pandas_header(texts)
    blank, zero = _blank_line(body, data, width), data[0].line if lone else None
    table = Table(path, tuple(columns), False, blank, short_end, zero, header.misfit)
    return _flagged(named_by_labels(table, alternating=labelled is not None), header.misfit)


def _flagged(table: Table, misfit: str) -> Table:
    if misfit:
        warn(f"{misfit} Until then, the columns go by their numbers.")
    return table


def _labelled_start(rows: list[Row], data_line: int | None) -> int | None:
    """The first row of data in which each value follows its name, unless a header stands above it."""
    last = [row.cells[: filled(row.cells)] for row in rows[-60:] if any(row.cells)]
    labels = recurring_labels(last[len(last) // 3 :])
    for index, row in enumerate(rows if labels else ()):
        if row.line >= (data_line or 0) and not labels.isdisjoint(row.cells):
            while index and not data_line and _is_like(rows[index - 1].cells, row.cells):
                index -= 1
            above = next((each.cells for each in reversed(rows[:index]) if any(each.cells)), [])
            header = filled(above) == filled(row.cells) and not any(map(resembles_sample, above))
            return None if header or not any(map(is_value, row.cells)) else index
    return None


def _is_like(cells: list[str], other: list[str]) -> bool:
    return list(map(resembles_sample, cells)) == list(map(resembles_sample, other))


def _exported(path: str, export: Export, decimal: str | None, separator: str, lines: int) -> Table:
    channels, data = export.channels, export.data
    if not data:
        raise InputError(f"{path} has no samples below its header. Export it again.")
    if len(channels) > MAX_COLUMNS:
        raise too_large(path, f"{MAX_COLUMNS} columns")
    _check_widths(path, data, len(channels), export.needed, False, separator)
    if data[-1].line == lines:
        _check_last_number(path, data)
    place, file_mark, columns = _place(data), _file_mark(data, separator), list[Column]()
    for index, channel in enumerate(channels):
        if channel.idle:
            columns.append(ArrayColumn(path, channel.name, np.empty(0), "holds no samples. Choose another."))
            continue
        texts = [cell_at(row.cells, index) for row in data]
        # A channel at a lower rate ends sooner.
        column = TextColumn(
            path, channel.name, channel.unit, texts[: filled(texts) or 1], place, decimal, file_mark
        )
        column.period, column.start = channel.period, channel.start
        column.clock = None if channel.clock is None else columns[channel.clock]
        if channel.rows is not None:
            column = column.part(channel.rows)
            column.whole = column
        columns.append(column)
    return _flagged(Table(path, tuple(columns), misfit=export.misfit), export.misfit)


def _place(data: list[Row]) -> Callable[[int], str]:
    numbers = np.array([row.line for row in data])
    return lambda row: f"line {numbers[row]}"


def _file_mark(data: list[Row], separator: str) -> Callable[[], str | None]:
    @functools.cache
    def mark() -> str | None:
        proven = proven_mark(cell for row in data for cell in row.cells)
        # Semicolons are the sign of a locale in which 1.234 is a thousand and more.
        return proven or (None if separator == ";" else ".")

    return mark


def _is_sample_row(row: Row) -> bool:
    # A lone "" is how CSV writers mark an empty cell in a file of one column.
    return any(row.cells) or len(row.cells) == 1


def _lies_in_rows(data: list[Row]) -> bool:
    """Whether a table that is wider than long is all numbers, but for a label at the start of each row."""
    return len(data) == 1 or all(resembles_sample(cell) for row in data for cell in row.cells[1:] if cell)


def _row_signal(
    path: str, row: Row, data: list[Row], decimal: str | None, file_mark: Callable[[], str | None]
) -> TextColumn:
    labelled = int(all(other.cells[0] and not resembles_sample(other.cells[0]) for other in data))
    width = max(filled(other.cells) for other in data)
    texts = [cell_at(row.cells, index) for index in range(labelled, width)]
    name = row.cells[0] if labelled else ""
    place = f"line {row.line}, cell"
    return TextColumn(path, name, "", texts, lambda i: f"{place} {i + labelled + 1}", decimal, file_mark)


def _check_widths(
    path: str, data: list[Row], width: int, needed: int, ends_in_break: bool, separator: str
) -> tuple[int, frozenset[int]] | None:
    """Refuse rows whose cells may have slipped into other columns. Short last rows are for the caller."""
    whole = next((row.line for row in reversed(data) if len(row.cells) >= needed), 0)
    for row in data:
        if len(row.cells) > width and filled(row.cells) > width:
            hint = " Decimal commas need semicolons between the cells." if separator == "," else ""
            raise InputError(
                f"{path}, line {row.line}: {filled(row.cells)} cells, where the table has {width}. "
                f"Repair the row or the header{unless_a_remark(row.cells)}.{hint}"
            )
        if len(row.cells) < needed:
            if row.line > whole and ends_in_break:
                shortest = min(len(each.cells) for each in data if each.line > whole)
                return row.line, frozenset(range(shortest, needed))
            raise InputError(
                f"{path}, line {row.line}: the row stops after {len(row.cells)} of {needed} cells. "
                f"Complete it{unless_a_remark(row.cells)}."
            )
    return None


def _check_last_number(path: str, data: list[Row]) -> None:
    """A file that stops inside its last number shows it only by lacking the usual digits."""
    index = len(data[-1].cells) - 1
    *others, last = (cell_at(row.cells, index) for row in data[-200:])
    if len(others) < 3 or not all(map(is_number, [*others, last])):
        return
    *usual, found = (len(re.sub(r"^[^.,]*", "", cell)) for cell in [*others, last])
    if min(usual) == max(usual) > max(found, 2):
        raise InputError(
            f"{path}, line {data[-1].line}: the file seems cut off, as {last!r} has fewer digits than the "
            "rows above and no line break follows. If the number is complete, add a line break after it."
        )


def _blank_line(body: list[Row], data: list[Row], width: int) -> int | None:
    # A lost sample leaves its separators behind, so an empty line can be one only in a single column.
    blanks = [row.line for row in body if not _is_sample_row(row) and (row.cells or width == 1)]
    if not blanks:
        return None
    spacings = {below.line - above.line for above, below in itertools.pairwise(data)}
    double_spaced = spacings == {2} and len(data) > 2 and not any(len(row.cells) > 1 for row in body)
    return None if double_spaced else blanks[0]
