"""Find a text file's separator, and split its lines into rows of cells."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

from jilc.errors import InputError
from jilc.signals import names
from jilc.signals.text.cells import DECIMAL_OPTION, is_lost, is_number, is_value, resembles_sample
from jilc.signals.text.labels import with_separate_labels

NO_SEPARATOR = "\n"
LABVIEW = "LabVIEW Measurement"
_COMMENT = re.compile(r'\s*"?(?:#+|%+|//)')
_LINES_IN_A_CELL = 8


class Row(NamedTuple):
    """A blank line has no cells; a line of bare separators has empty ones."""

    line: int
    cells: list[str]


def cell_at(cells: Sequence[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def split(line: str, separator: str) -> list[str]:
    if not line.strip():
        return line.split("\t") if separator == "\t" and "\t" in line else []
    if separator == " ":
        # A unit in brackets belongs to the name before it, and a time of day to the date before it.
        cell = r'"[^"]*"|\d{4}-\d\d-\d\d \d\d:[^ \t]+|[^\W\d][^ \t]* [\[(][^\])]*[\])]|[^ \t]+'
        return [found.strip('"') for found in re.findall(cell, line.strip())]
    if separator == "," and "(" in line:  # A pair of numbers in brackets is one cell.
        line = re.sub(r'(?<![^, ])\([-+.\d][^(),"]*,[^(),"]*\)', r'"\g<0>"', line)
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        delimiter = "\x1f" if separator == NO_SEPARATOR else separator
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def split_rows(
    path: str, lines: list[str], decimal: str | None, declared: str | None = None
) -> tuple[list[Row], list[Row], str]:
    """The rows, the comment lines without their markers, and the separator."""
    kept: list[tuple[int, str]] = []
    remarks: list[tuple[int, str]] = []
    for number, line in _join_quoted(lines):
        if not kept and (hint := re.fullmatch(r'"?sep=([,;:|\t])"?[ ,;]*', line)):
            declared = hint[1]
        elif (marker := _COMMENT.match(line)) and not _starts_with_lost_sample(line):
            remarks.append((number, line[marker.end() :]))
        else:
            kept.append((number, line))
    if kept and kept[0][1].startswith(LABVIEW):  # With one channel, its rows would not show the separator.
        stated = (re.match(r"Separator([,;\t])", line) for _, line in kept[:10])
        declared = declared or next((match[1] for match in stated if match), None)
    if not declared and (labelled := with_separate_labels(kept)):
        kept, declared = labelled, "\t"
    if not declared:
        _refuse_colons(path, kept)
    separator = declared or _vote([line for _, line in kept[-200:]])
    if separator == "," and not declared and _is_one_column(path, kept, decimal):
        separator = NO_SEPARATOR
    rows = [Row(number, split(line, separator)) for number, line in kept]
    return rows, [Row(number, split(line, separator)) for number, line in remarks], separator


def _refuse_colons(path: str, lines: list[tuple[int, str]]) -> None:
    some = lines[: min(10, len(lines) // 3)] + lines[-40:]
    last = [(number, line.strip().rstrip(":")) for number, line in some if re.match(r"\s*[-+.]?\d", line)]
    parted = [(number, line) for number, line in last if ":" in line and all(map(is_number, line.split(":")))]
    if len(parted) > 0.8 * len(last) and (odd := [number for number, line in parted if not is_value(line)]):
        raise InputError(
            f"{path}, line {odd[0]}: colons seem to separate the cells, but they also occur in times of day. "
            "Export the file with tabs or, to confirm the colons, add the first line sep=:"
        )


def _starts_with_lost_sample(line: str) -> bool:
    # Spreadsheets write #N/A, #DIV/0! and ##### in place of a number.
    first, *rest = re.split(r"[,;\t| ]", line.strip().replace('"', ""))
    if first.strip("#"):
        return is_lost(first)
    return len(first) > 3 and (any(map(is_number, rest[:1])) or (not rest and len(first) < 12))


def _join_quoted(lines: list[str]) -> list[tuple[int, str]]:
    """Number the lines, joining those that a line break inside a quoted cell has parted."""
    joined = []
    index = 0
    while index < len(lines):
        line, end = lines[index], index
        if line.count('"') % 2 and re.search(r'(?:^|[,;\t|])"[^"]*$', line) and not _COMMENT.match(line):
            for ahead in range(index + 1, min(index + _LINES_IN_A_CELL, len(lines))):
                if lines[ahead].count('"') % 2:
                    if re.match(r'(?:[^"]|"")*"(?:[,;\t|]|$)', lines[ahead]):
                        line, end = " ".join(lines[index : ahead + 1]), ahead
                    break
        joined.append((index + 1, line))
        index = end + 1
    return joined


def _vote(lines: list[str]) -> str:
    votes = dict.fromkeys(",;\t| ", 0.0)
    for line in lines:
        separator = _separator_of(line.strip()[:2000])
        cells = [cell for cell in split(line[:2000], separator) if cell]
        # Titles have a number here and there, and must not outvote a few rows of data.
        share = sum(map(is_value, cells)) / max(len(cells), 1)
        votes[separator] += share**4 if separator == " " else share
    return max(votes, key=lambda separator: votes[separator])


def _separator_of(line: str) -> str:
    for separator in "\t;|":
        cells = split(line, separator)
        if len(cells) > 1 and any(map(is_value, cells)) and not cells[0].endswith(","):
            return separator
    words = split(line, " ")
    # Beside words, a comma that stands only within numbers is a decimal mark.
    if len(words) > 1 and any(map(is_value, words)) and all(is_value(w) for w in words if "," in w):
        return " "
    return "," if any(map(is_value, split(line, ","))) else " "


def _is_one_column(path: str, lines: list[tuple[int, str]], decimal: str | None) -> bool:
    """Whether lines such as 1,5 are one number with a decimal comma, rather than two integers."""
    above = ""
    data: list[tuple[int, str]] = []
    for number, raw in lines:
        line = raw.strip()
        if is_number(line):
            data.append((number, line))
        elif "," in line and resembles_sample(line.lstrip('",')) and (data or is_value(split(line, ",")[-1])):
            return False
        elif line and not data:
            above = line
    heading = [cell for cell in split(above, ",") if cell]
    name_and_unit = len(heading) == 2 and names.is_unit(heading[1]) and not names.is_unit(heading[0])
    pairs = [(number, line) for number, line in data if "," in line]
    if not pairs:
        return bool(data) and name_and_unit
    if decimal == "." or (len(heading) > 1 and not name_and_unit):
        return False
    if any(re.search(r",.*[.,]", line) for _, line in pairs):
        return False
    if decimal == ",":
        return True
    if any(re.match(r"(?![-+]?[1-9]\d{0,2}(?:\.\d{3})+,).*\.", line) for _, line in pairs):
        return False
    if len(heading) == 1 and (names.is_familiar(heading[0]) or heading[0].endswith("]")):
        return True
    # Nobody writes the integers 05 or -0.
    if any(re.fullmatch(r"-0,\d+|-?(?:0|[1-9]\d*),0\d+", line) for _, line in pairs):
        return True
    number, line = pairs[0]
    raise InputError(
        f"{path}, line {number}: {line!r} may be one number with a decimal comma, or two columns. "
        f"To read one column or two, {DECIMAL_OPTION}."
    )
