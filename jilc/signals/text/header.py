"""Tell titles, the header and the unit row from the data below them."""

import re
from collections import Counter
from typing import NamedTuple

from jilc.errors import InputError, warn
from jilc.signals import names
from jilc.signals.text.cells import DATA_LINE_OPTION, is_number, is_stamp, is_value, resembles_sample
from jilc.signals.text.splitting import Row

_REMARKS = re.compile(r"(?i)(?:comment|note|remark|annotation|event|marker|message|kommentar)s?")


class Header(NamedTuple):
    start: int
    """The index of the first row below the header."""
    names: list[str]
    units: list[str]
    misfit: str = ""
    """Why there are no names, though the file has a header."""


def filled(cells: list[str]) -> int:
    """The number of cells, not counting those that trailing separators leave."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return count


def usual_width(rows: list[Row]) -> int:
    counts = Counter(filled(row.cells) for row in _typical(rows))
    return max(counts, key=lambda width: (counts[width], width))


def value_columns(rows: list[Row]) -> list[int]:
    """The columns in which most rows of data have a number or a timestamp."""
    typical = _typical(rows)
    counts = Counter(index for row in typical for index, cell in enumerate(row.cells) if is_value(cell))
    least = min(len(typical) / 2, max(counts.values()))
    return sorted(index for index, count in counts.items() if count >= least)


def _typical(rows: list[Row]) -> list[Row]:
    found = []
    for row in reversed(rows):
        if any(map(is_value, row.cells)):
            found.append(row)
        # Whatever has numbers above a full row of words is a list of settings, not data.
        if len(found) == 200 or (len(found) > 1 and _is_wordy(row, filled(found[0].cells))):
            break
    return found


def _is_wordy(row: Row, width: int) -> bool:
    return filled(row.cells) == width > 1 and not any(map(resembles_sample, row.cells))


def find_header(path: str, rows: list[Row], remarks: list[Row], separator: str) -> Header:
    """A row that could be a damaged sample is left in the data, where picking its column refuses it."""
    numeric, width = value_columns(rows), usual_width(rows)
    start = _first_sample(rows, numeric)
    above = [index for index in range(start) if any(rows[index].cells)]
    if _has_numbered_names(rows[start:]):
        raise InputError(
            f"{path}, line {rows[start].line}: this may be a sample, or a header that numbers the columns. "
            "Start the line with # if it is a header, or write 0 as 0.0 if it is a sample."
        )
    whole = start
    while above and _is_damaged(rows, above, numeric, width):
        start = above.pop()
    label = rows[start].cells[0]
    if width > 1 and 0 in numeric and label and not resembles_sample(label) and start < whole:
        # The line that is advised may hold a damaged sample, which must not be skipped.
        first = next(
            (row for row in rows[start:whole] if any(map(resembles_sample, row.cells[:1]))), rows[whole]
        )
        raise InputError(
            f"{path}, line {rows[start].line}: {label[:40]!r} may be a setting, or a damaged sample. "
            f"Repair a sample. If the data start on line {first.line}, say so with "
            f"{DATA_LINE_OPTION.replace('N', str(first.line))}."
        )

    def is_header(index: int) -> bool:
        count = filled(rows[index].cells)
        return count == width or (count > 1 and separator != " ") or count > width > 1

    if width == 1 and above and not rows[start - 1].cells and _is_title(rows[above[-1]].cells[0]):
        return Header(start, [], [])
    if above and is_header(above[-1]):
        lower = rows[above[-1]].cells
        if len(above) > 1 and filled(rows[above[-2]].cells) >= width:
            upper = rows[above[-2]].cells
            doubtful = above[-1] == above[-2] + 1 and _could_be_either(upper, lower)
            if _are_units(lower, upper) or (doubtful and _are_mostly_units(lower)):
                return Header(above[-1] + 1, _clean(upper), [unit.strip("[]() ") for unit in lower])
            if doubtful:
                raise InputError(
                    f"{path}, line {rows[above[-1]].line}: cannot tell whether this line is the header, "
                    f"or a damaged sample below a header on line {rows[above[-2]].line}. "
                    f"Repair the sample, or say where the data start with {DATA_LINE_OPTION}."
                )
        if separator != " " or filled(lower) == width or any(map(names.is_familiar, lower)):
            return Header(above[-1] + 1, _clean(lower), [])
    elif len(above) > 1 and is_header(above[-2]):
        upper, lower = rows[above[-2]].cells, rows[above[-1]].cells
        if _are_units(lower, upper):
            return Header(above[-1] + 1, _clean(upper), [unit.strip("[]() ") for unit in lower])
        if filled(upper) >= width:
            return Header(above[-2] + 1, _clean(upper), [])
    # With no title to set them apart, empty cells above the data may be its lost first sample.
    while not above and start and rows[start - 1].cells:
        start -= 1
    return _commented_header([row for row in remarks if row.line < rows[start].line], start, width)


def header_before(path: str, rows: list[Row], remarks: list[Row], line: int) -> Header:
    """The header of data that start on a given line: a row of words above them that is as wide.

    It is the nearest with a familiar name, such as time, or else the nearest.
    """
    start = next((index for index, row in enumerate(rows) if row.line >= line), len(rows))
    if not any(is_value(cell) for row in rows[start:] for cell in row.cells):
        raise InputError(f"{path} has no numbers from line {line} on. Give the line of the first sample.")
    width = usual_width(rows[start:])
    wide = [row.cells for row in rows[:start] if filled(row.cells) >= width]
    words = [cells for cells in wide if _is_wordy(Row(0, cells), filled(cells)) or names.is_time(cells[0])]
    words = [cells for cells in wide if not is_value(cells[0])][-1:] if width == 1 else words
    if len(words) > 1 and _are_units(words[-1], words[-2]):
        return Header(start, _clean(words[-2]), [unit.strip("[]() ") for unit in words[-1]])
    if words:
        at = max((i for i, cells in enumerate(words) if any(map(names.is_familiar, cells))), default=-1)
        units = next((cells for cells in words[at:][1:] if _are_units(cells, words[at])), [])
        return Header(start, _clean(words[at]), [unit.strip("[]() ") for unit in units])
    return _commented_header([row for row in remarks if row.line < line], start, width)


def fitted(path: str, header: Header, rows: list[Row], lines: list[str], separator: str) -> Header:
    """Names and units go by their places, so they are used only if there is one for each cell of a row."""
    data = [row for row in rows[header.start :] if any(row.cells)]
    width, above = max(len(row.cells) for row in data), rows[header.start - 1].cells if header.start else []
    given = list(header.names)
    if separator == " " and len(header.units) != width:  # An empty cell has left no trace.
        header = header._replace(units=[unit for unit in header.units[:1] if names.seconds_per(unit)])
    while len(given) > width and _REMARKS.fullmatch(given[-1]):
        given.pop()
    if not given and _is_narrow_header(above, width):
        given = _clean(above)
    elif len(given) <= width:  # A row that is wider than its header is refused, as a damaged one.
        if (
            len(given) == width
            and not _REMARKS.fullmatch(given[-1])
            and all(filled(row.cells) < width for row in data)
        ):
            warn(f"{path}: the last column, {given[-1]!r}, is empty. Check that no name has slipped.")
        return header
    source = next(
        (row for row in rows[: header.start][::-1] if _clean(row.cells)[: len(given)] == given), None
    )
    if separator == " " and source is not None:
        in_columns = re.split(r"\s{2,}|\t", lines[source.line - 1].strip())
        with_date = given[1:] if names.fold(given[0]) == "date" and is_stamp(data[0].cells[0]) else []
        for found in (in_columns, with_date):
            if len(found) == width:
                return header._replace(names=_clean(found))
    line = source.line if source else data[0].line - 1
    return Header(header.start, [], [], misfit(path, line, len(given), width, separator))


def misfit(path: str, line: int, count: int, width: int, separator: str) -> str:
    word = {" ": "space", ",": "comma", "\t": "tab"}.get(separator, "separator")
    cause = f" A name with a {word} in it needs quotes." * (count > width)
    return (
        f"{path}, line {line}: the header has {count} names, but the rows have {width} cells, so it cannot "
        f"tell which column is which.{cause} Give each column one name."
    )


def _is_narrow_header(cells: list[str], width: int) -> bool:
    return 1 < len(cells) < width and any(map(names.is_familiar, cells)) and not any(map(is_value, cells))


def may_be_pandas_header(texts: list[str]) -> bool:
    """Whether a single column starts with the 0 that pandas writes above unnamed floats."""
    return len(texts) > 2 and texts[0] == "0" and all(re.search("[.,eE]", text) for text in texts[1:])


def _is_title(cell: str) -> bool:
    name, unit = names.split_unit(cell)
    return " " in name and not unit


def _first_sample(rows: list[Row], numeric: list[int]) -> int:
    model = max(_typical(rows), key=lambda row: sum(map(is_value, row.cells))).cells
    tests = {
        index: is_stamp if any(map(is_stamp, model[index : index + 1])) else is_number for index in numeric
    }
    for position, row in enumerate(rows):
        if all(index < len(row.cells) and test(row.cells[index]) for index, test in tests.items()):
            return position
    return next(position for position, row in enumerate(rows) if any(map(is_value, row.cells)))


def _has_numbered_names(rows: list[Row]) -> bool:
    """Whether the first row looks like the 0,1,2 that pandas writes over unnamed fractions."""
    first = rows[0].cells
    if len(rows) < 3 or len(first) < 2 or first != [str(index) for index in range(len(first))]:
        return False
    below = [cell for row in rows[1:50] for cell in row.cells]
    return all("." in cell for cell in below) and any(cell.endswith(".0") for cell in below)


def _is_damaged(rows: list[Row], above: list[int], numeric: list[int], width: int) -> bool:
    cells = rows[above[-1]].cells
    if len(above) > 1 and _are_units(cells, rows[above[-2]].cells):
        return False
    rest = cells[1 : filled(cells)]
    counts = rest in ([str(n + first) for n in range(len(rest))] for first in (0, 1))
    if rest and counts and (names.is_time(cells[0]) or (not cells[0] and rest[0] == "0" and len(above) == 1)):
        return False
    suspects = [cells[index] for index in numeric if index < len(cells) and cells[index]]
    # Beside an ordinary name, "error" and "2nd axis" are names too.
    if not all(map(resembles_sample, suspects)) and not any(map(is_number, suspects)):
        # A single column has no neighbour to show that "about 0.25" is a sample.
        return width == 1 and bool(re.search(r"(?<![\d.,])\d+[.,]\d+(?![\d.,])", suspects[0]))
    return any(map(resembles_sample, suspects)) or (not suspects and filled(cells) == width)


def _are_units(lower: list[str], upper: list[str]) -> bool:
    cells = [cell for cell in lower if cell]
    if len(cells) > 1 and is_number(cells[0]):
        return False
    timed = any(
        (names.is_time(name) or name == "X") and names.seconds_per(unit.strip("[]() ")) is not None
        for name, unit in zip(upper, lower, strict=False)
    )
    if any(map(resembles_sample, upper)):  # An oscilloscope's channels may be named 1 and 2.
        return timed and names.is_time(upper[0])
    others = [cell for cell in cells if cell != "-"]
    plain = not any(resembles_sample(cell) or names.is_familiar(cell) for cell in others)
    return timed or (bool(cells) and all(map(names.is_unit, cells))) or (plain and "-" in cells)


def _are_mostly_units(cells: list[str]) -> bool:
    return 2 * sum(map(names.is_unit, cells)) > filled(cells) and not any(map(resembles_sample, cells))


def _could_be_either(upper: list[str], lower: list[str]) -> bool:
    if any(map(names.is_familiar, lower)):
        return False
    stems = [names.split_unit(cell)[0] for cell in upper[: filled(upper)]]
    return any(map(names.is_familiar, upper)) or all(re.fullmatch(r"\w+", stem) for stem in stems)


def _commented_header(remarks: list[Row], start: int, width: int) -> Header:
    """NumPy, gnuplot and MATLAB put the header behind a comment marker."""
    fitting = [row.cells for row in remarks[-2:] if filled(row.cells) == width]
    fitting = [cells for cells in fitting if not any(map(is_value, cells))]
    if len(fitting) == 2 and _are_units(fitting[1], fitting[0]):
        return Header(start, _clean(fitting[0]), [unit.strip("[]() ") for unit in fitting[1]])
    for cells in reversed(fitting):
        in_units = any(names.is_unit(names.split_unit(cell)[1]) for cell in cells)
        if (
            in_units
            or any(map(names.is_familiar, cells))
            or all(re.fullmatch(r"\w*", cell) for cell in cells)
        ):
            return Header(start, _clean(cells), [])
    return Header(start, [], [])


def _clean(cells: list[str]) -> list[str]:
    # A leading apostrophe is how a spreadsheet is told that a cell is text.
    marks = r"""^'([^']+)'$|^'|(?<=[,;])'(?=[\s"]*[=+@-])"""
    return [re.sub(marks, r"\1", cell) for cell in cells[: filled(cells)]]
