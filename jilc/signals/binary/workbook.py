"""A sheet of an Excel workbook as lines of text, so that titles and headers are found as in any CSV file."""

import datetime
import io
import warnings
import zipfile
from typing import Any

from jilc.errors import InputError, unknown
from jilc.signals import source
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
        rows = []
        for row in chosen.iter_rows(values_only=True):
            rows.append([_text(value, decimal or ".") for value in row])
            if len(rows) > source.MAX_LINES:
                raise source.too_large(path, f"{source.MAX_LINES:,} rows")
    used = [index for row in rows for index, cell in enumerate(row) if cell] or [0]
    left, right = min(used), max(used) + 1
    return ["\t".join(row[left:right] + [""] * (right - max(len(row), left))) for row in rows] + [""]


def _chosen(path: str, sheets: dict[str, Any], wanted: str | int | None) -> Any:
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


def _text(value: Any, mark: str) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, int | float):
        return repr(value + 0).replace(".", mark)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    text = "" if value is None else " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
