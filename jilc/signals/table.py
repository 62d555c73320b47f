"""The columns of a file, and how a user's name or number picks one."""

from dataclasses import dataclass

import numpy as np

from jilc.errors import InputError, unknown
from jilc.signals.columns import Column
from jilc.signals.names import fold, split_unit
from jilc.signals.source import ENCODING_OPTION


@dataclass(frozen=True)
class Table:
    """A file's columns. Only those that are picked have to hold numbers."""

    path: str
    columns: tuple[Column, ...]
    guessed_encoding: bool = False
    blank_line: int | None = None
    """The first blank row that may stand for a lost sample."""
    short_end: tuple[int, frozenset[int]] | None = None
    """The line of a last row that stops early, and the columns that it lacks."""

    @property
    def names(self) -> tuple[str, ...]:
        """The header's names. A column without one goes by its number."""
        return tuple(column.name or str(index + 1) for index, column in enumerate(self.columns))

    def column(self, key: str | int) -> np.ndarray:
        """The float64 values of the column with this name, or this number counted from 1."""
        index = self.index(key)
        self.require_whole_rows()
        self.require_no_blank()
        return self.columns[index].numbers()

    def index(self, key: str | int) -> int:
        """The position in `names` of the column with this name, or this number counted from 1."""
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise InputError(f"Choose a column by its name or its number, not by {key!r}.")
        if isinstance(key, str):
            if (found := self._named(key)) is not None:
                return found
            if not (key.strip().isdecimal() and len(key) < 10):
                raise self._unknown(key)
        if not 1 <= int(key) <= len(self.columns):
            raise InputError(f"{self.path} has no column {key}. Columns count from 1 to {len(self.columns)}.")
        return int(key) - 1

    def require_whole_rows(self, may_end_early: frozenset[int] = frozenset()) -> None:
        if self.short_end and not self.short_end[1] <= may_end_early:
            raise InputError(
                f"{self.path}, line {self.short_end[0]}: the last row has too few cells. "
                "Complete it, or start the line with # if it is a remark."
            )

    def require_no_blank(self) -> None:
        if self.blank_line is not None:
            raise InputError(
                f"{self.path}, line {self.blank_line}: this blank row may be a missing sample, and no time "
                "column was read to tell. Fill in the sample, or delete the row."
            )

    def _named(self, key: str) -> int | None:
        for form in (str, fold, lambda name: fold(split_unit(name)[0])):
            wanted = key if form is str else fold(key)
            found = [
                i for i, column in enumerate(self.columns) if column.name and form(column.name) == wanted
            ]
            if len(found) > 1:
                numbers = " and ".join(str(index + 1) for index in found)
                raise InputError(f"{self.path}: columns {numbers} are each named {key!r}. Choose by number.")
            if found:
                return found[0]
        return None

    def _unknown(self, key: str) -> InputError:
        message = f"{self.path}: {unknown('column', key, self.names[:50])}"
        if not any(column.name for column in self.columns):
            message += " The file has no header, so choose by number."
        elif self.guessed_encoding:
            message += f" If those names look garbled, {ENCODING_OPTION}."
        return InputError(message)
