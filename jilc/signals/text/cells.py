"""What one cell of text holds: a number, a timestamp, or a logger's sign for a lost sample."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

DECIMAL_OPTION = "pass decimal=',' (--decimal ,) or decimal='.' (--decimal .)"
DATA_LINE_OPTION = "data_line=N (--data-line N)"

_SPACERS = " '’\u00a0\u202f\u2009"
_EXPONENT = r"(?:[eEdD][-+−]?[0-9]+)?"
_OTHER = {".": ",", ",": "."}


def _pattern(mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}][0-9]{{3}})+"
    return re.compile(rf"[-+−]?(?:(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}")


_NUMBER = {mark: _pattern(mark) for mark in _OTHER}
_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(other + _SPACERS), mark: ".", "−": "-", "d": "e", "D": "e"})
    for mark, other in _OTHER.items()
}
_EITHER = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
_STAMP = re.compile(
    rf"{_DATE}|(?:{_DATE}[T ]+)?\d+:\d\d(?::\d\d)?(?:[.,]\d+)? ?(?:Z|[-+]\d\d:?\d\d|[AP]M)?", re.IGNORECASE
)
_LOST = re.compile(
    r"[-+]?(?:nan|inf|infinity|∞)(?:\(\w*\))?|n/?a|n\.a\.|<na>|null|none|nil|missing|invalid|bad|fault"
    r"|err(?:or)?(?:\W*\d+)?|fail(?:ed)?|time ?out|over(?:load|flow|range)?|ovl|ovf|[-–—?*#]+"
    r"|#(?:n/a|nv|div/0!|name\?|[a-z]+!)",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or (_NUMBER[","].fullmatch(cell) and cell[-1] != ","))


def is_stamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell)) and not is_number(cell)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def is_lost(cell: str) -> bool:
    return bool(_LOST.fullmatch(cell))


def resembles_sample(cell: str) -> bool:
    """Whether the cell is a sample, perhaps a damaged or lost one, rather than a word."""
    return bool(re.match(r"[-+−<>~($€£]?[.,]?\d", cell)) or is_lost(cell)


def may_be_thousands(cell: str) -> bool:
    """Whether the cell, like 1.234, is a different number under each decimal mark."""
    return bool(_EITHER.fullmatch(cell))


def proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that is a number under one mark only."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
    return None


def to_number(cell: str, mark: str) -> float:
    """The cell's value, or NaN. `float` alone would also take 1_000 and 'infinity'."""
    return float(cell.translate(_PLAIN[mark])) if _NUMBER[mark].fullmatch(cell) else math.nan


def plain_numbers(texts: Sequence[str], mark: str) -> np.ndarray | None:
    """The values if every cell is an ordinary number. Ten times as fast as `to_number` on a long log."""
    if re.search(f"[^-+0-9eE{mark}]", "".join(texts)):
        return None
    try:
        return np.array([float(text.replace(",", ".")) for text in texts])
    except ValueError:
        return None


def unless_a_remark(row: Sequence[str]) -> str:
    """The advice to comment a line out. None for a damaged sample, since that would shift the rest."""
    return "" if any(map(resembles_sample, row)) else ", or start the line with # if it is a remark"
