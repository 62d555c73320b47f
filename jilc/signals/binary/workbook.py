"""A sheet of an Excel workbook as lines of text, so that titles and headers are found as in any CSV file."""

import datetime
import functools
import io
import warnings
import zipfile
from typing import Any

from jilc.errors import InputError, unknown
from jilc.signals import source
from jilc.signals.foreign import SPREADSHEET, not_read
from jilc.signals.text.cells import is_number


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in content


def sheet_lines(path: str, content: bytes, sheet: str | int | None, decimal: str | None) -> list[str]:
    """A line for each row, with tabs between the cells. A formula gives the value that was saved with it."""
    import openpyxl

    with source.decoding(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            source.limit_unpacked(path, sum(member.file_size for member in archive.infolist()))
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        chosen = _chosen(path, {page.title: page for page in book.worksheets}, sheet)
        chosen.reset_dimensions()  # Some writers state them wrongly.
        book._date_formats = set()  # Otherwise openpyxl rounds times to milliseconds.
        rows = []
        for row in chosen.iter_rows():
            rows.append([_text(_value(cell, book.epoch), decimal or ".") for cell in row])
            if len(rows) > source.MAX_LINES:
                raise source.too_large(path, f"{source.MAX_LINES:,} rows")
    used = [index for row in rows for index, cell in enumerate(row) if cell] or [0]
    left, right = min(used), max(used) + 1
    return ["\t".join(row[left:right] + [""] * (right - max(len(row), left))) for row in rows] + [""]


def _chosen(path: str, sheets: dict[str, Any], wanted: str | int | None) -> Any:
    if not sheets:
        raise not_read(path, "a workbook with only charts, or in the strict form", SPREADSHEET[1])
    if wanted is not None:
        by_number = {str(number): page for number, page in enumerate(sheets.values(), 1)}
        if (found := (by_number | sheets).get(str(wanted))) is None:
            raise InputError(f"{path}: {unknown('sheet', wanted, sheets)}")
        return found
    visible = [page for page in sheets.values() if page.sheet_state == "visible"]
    with_data = visible if len(visible) == 1 else [page for page in visible if _has_numbers(page)]
    if len(with_data) == 1:
        return with_data[0]
    raise InputError(
        f"{path} has {len(with_data) or 'no'} sheets with numbers. Choose one with sheet=NAME "
        f"(--sheet NAME), from: {', '.join(sheets)}."
    )


def _has_numbers(page: Any) -> bool:
    rows = page.iter_rows(max_row=500, max_col=200, values_only=True)
    return sum(any(is_number(_text(value, ".")) for value in row) for row in rows) > 1


def _value(cell: Any, epoch: datetime.datetime) -> Any:
    """A workbook holds a time as a number of days."""
    days = cell.value
    if type(days) not in (int, float) or not (kind := _kind(cell.number_format)) or not 0 <= days < 2e6:
        return days
    if kind == "duration":
        return round(86400 * days, 6)
    # The days since 1900 leave a microsecond open, which must not look like jitter.
    micros = 864e8 * (days % 1)
    micros = round(micros, -1) if days >= 1 and abs(round(micros, -1) - micros) < 1.3 else micros
    moment = epoch + datetime.timedelta(days=int(days), microseconds=round(micros))
    return moment.time() if days < 1 else moment


@functools.cache
def _kind(number_format: str) -> str:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    return "duration" if is_timedelta_format(number_format) else "moment" * is_date_format(number_format)


def _text(value: Any, mark: str) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, int | float):
        return repr(value + 0).replace(".", mark)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
