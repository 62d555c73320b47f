"""Build a table from CSV, TSV or space-separated text."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence

from jilc.errors import InputError
from jilc.signals.cells import is_number, is_value, proven_mark, resembles_sample
from jilc.signals.columns import TextColumn
from jilc.signals.header import filled, find_header, usual_width, value_columns
from jilc.signals.source import decode_lines, too_large
from jilc.signals.splitting import Row, split_rows
from jilc.signals.table import Table

MAX_COLUMNS = 1000


def read_text(path: str, content: bytes, decimal: str | None, encoding: str | None) -> Table:
    lines, guessed = decode_lines(path, content, encoding)
    rows, remarks, separator = split_rows(path, lines, decimal)
    if not any(is_value(cell) for row in rows for cell in row.cells):
        where = next((f", line {row.line}" for row in rows if any(map(resembles_sample, row.cells))), "")
        raise InputError(f"{path}{where}: no numbers found. Save one sample a row, as plain numbers.")
    header = find_header(path, rows, remarks, separator)
    body = rows[header.start :]
    while body and not _is_sample_row(body[-1]):
        body.pop()
    data = [row for row in body if _is_sample_row(row)]
    if separator == "," and decimal == "," and not header.names and '"' not in lines[data[0].line - 1]:
        raise InputError(
            f"{path}, line {data[0].line}: commas cannot be both the separator and the decimal mark. "
            "Save the file with semicolons, or pass decimal='.' (--decimal .)."
        )

    @functools.cache
    def file_mark() -> str | None:
        mark = proven_mark(cell for row in data for cell in row.cells)
        # Semicolons are the sign of a locale in which 1.234 is a thousand and more.
        return mark or (None if separator == ";" else ".")

    width = len(header.names) or usual_width(data)
    if not header.names and width > len(data) and _lies_in_rows(data):
        return Table(path, tuple(_row_signal(path, row, data, decimal, file_mark) for row in data), guessed)
    if width > MAX_COLUMNS:
        raise too_large(path, f"{MAX_COLUMNS} columns")
    ends_in_break = data[-1].line < len(lines)
    short_end = _check_widths(path, data, width, ends_in_break, separator)
    if not ends_in_break:
        _check_last_number(path, data)
    numbers = [row.line for row in data]
    columns = tuple(
        TextColumn(
            path,
            _cell(header.names, index),
            _cell(header.units, index),
            [_cell(row.cells, index) for row in data],
            lambda row: f"line {numbers[row]}",
            decimal,
            file_mark,
        )
        for index in range(width)
    )
    return Table(path, columns, guessed, _blank_line(body, data, width), short_end)


def _cell(cells: Sequence[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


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
    texts = [_cell(row.cells, index) for index in range(labelled, width)]
    name = row.cells[0] if labelled else ""
    place = f"line {row.line}, cell"
    return TextColumn(path, name, "", texts, lambda i: f"{place} {i + labelled + 1}", decimal, file_mark)


def _check_widths(
    path: str, data: list[Row], width: int, ends_in_break: bool, separator: str
) -> tuple[int, frozenset[int]] | None:
    """Refuse rows whose cells may have slipped into other columns. A short last row is for the caller."""
    needed = min(value_columns(data)[-1] + 1, width)
    for row in data:
        if len(row.cells) > width and filled(row.cells) > width:
            hint = " Decimal commas need semicolons between the cells." if separator == "," else ""
            raise InputError(
                f"{path}, line {row.line}: {filled(row.cells)} cells, where the table has {width}. "
                f"Repair the row or the header, or start the line with # if it is a remark.{hint}"
            )
        if len(row.cells) < needed:
            if row is data[-1] and ends_in_break:
                return row.line, frozenset(range(len(row.cells), needed))
            raise InputError(
                f"{path}, line {row.line}: the row stops after {len(row.cells)} of {needed} cells. "
                "Complete it, or start the line with # if it is a remark."
            )
    return None


def _check_last_number(path: str, data: list[Row]) -> None:
    """A file that stops inside its last number shows it only by lacking the usual digits."""
    index = len(data[-1].cells) - 1
    *others, last = (_cell(row.cells, index) for row in data[-200:])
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
