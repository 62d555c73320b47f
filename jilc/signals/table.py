"""The columns of a file, and how a user's name or number picks one."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jilc.errors import InputError, unknown, warn
from jilc.signals.columns import Column
from jilc.signals.names import fold, is_time, split_unit
from jilc.signals.source import ENCODING_OPTION


def at(index: int) -> str:
    """The key of the column at a position, whatever the columns are named."""
    return f"column={index + 1}"


@dataclass(frozen=True)
class Table:
    """A file's columns. Only those that are picked have to hold numbers."""

    path: str
    columns: tuple[Column, ...]
    guessed_encoding: bool = False
    blank_line: int | None = None
    """The first blank row that may stand for a lost sample."""
    short_end: tuple[int, frozenset[int]] | None = None
    """The line from which the last rows stop early, and the columns that they lack."""
    lone_zero: int | None = None
    """The line of a first sample that may be the header of pandas instead."""
    misfit: str = ""
    """Why the file's names were not given to its columns, if it has some that do not fit them."""

    @property
    def names(self) -> tuple[str, ...]:
        """The header's names. A column without one goes by its number."""
        return tuple(column.name or str(index + 1) for index, column in enumerate(self.columns))

    def name_of(self, column: Column) -> str:
        return self.names[self.columns.index(column.whole)]

    def column(self, key: str | int) -> np.ndarray:
        """The float64 values of the column with this name, or this number counted from 1."""
        index = self.index(key)
        self.require_whole_rows()
        self.require_no_blank()
        return self.columns[index].numbers()

    def index(self, key: str | int) -> int:
        """The position in `names` of the column with this name, or this number counted from 1.

        Where names are numbers, "name=2" and "column=2" say which is meant.
        """
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise InputError(f"Choose a column by its name or its number, not by {key!r}.")
        named = self._named(str(key))
        kind, _, rest = (part.strip() for part in str(key).partition("="))
        if named is None and kind == "name" and rest:
            if (named := self._named(rest)) is None:
                raise self._unknown(rest)
            return named
        text = rest if named is None and kind == "column" else str(key).strip()
        if not (text.removeprefix("-").isdecimal() and len(text) < 10):
            if named is None:
                raise self._unknown(str(key))
            return named
        numbered = int(text) - 1 if 1 <= int(text) <= len(self.columns) else None
        first, second = (named, numbered) if isinstance(key, str) else (numbered, named)
        if (found := second if first is None else first) is None:
            raise InputError(f"{self.path} has no column {text}. They count from 1 to {len(self.columns)}.")
        if named is not None and numbered is not None and named != numbered:
            said = (
                f"{self.path}: {text} is ambiguous. It is the name of column {named + 1}, and the number of "
                f"{self.names[numbered]!r}. Write name={text} for the first, or column={text} for the second."
            )
            if found == numbered and is_time(self.names[found]):
                raise InputError(said)
            warn(f"{said} It is read as the {'name' if found == named else 'number'}.")
        return found

    def require_whole_rows(self, may_end_early: frozenset[int] = frozenset()) -> None:
        if self.short_end and not self.short_end[1] <= may_end_early:
            raise InputError(
                f"{self.path}, line {self.short_end[0]}: from this row to the last, there are too few "
                "cells. Complete those rows, or delete them if the record ends before them."
            )

    def require_names(self) -> None:
        """Where only names could tell which column is meant."""
        if self.misfit:
            raise InputError(f"{self.misfit} Or choose the columns by number, from 1 to {len(self.columns)}.")

    def require_no_blank(self) -> None:
        if self.blank_line is not None:
            raise InputError(
                f"{self.path}, line {self.blank_line}: this blank row may be a missing sample, and no time "
                "column was read to tell. Fill in the sample or, if none is missing, delete the row."
            )

    def _named(self, key: str) -> int | None:
        forms: tuple[Callable[[str], str], ...] = (str, fold, lambda name: fold(split_unit(name)[0]))
        for field, form in itertools.product(("name", "alias"), forms):
            wanted = key if form is str else fold(key)
            texts = (getattr(column, field) for column in self.columns)
            found = [i for i, text in enumerate(texts) if text and form(text) == wanted]
            if len(found) > 1:
                numbers = " and ".join(str(index + 1) for index in found)
                raise InputError(f"{self.path}: columns {numbers} are each named {key!r}. Choose by number.")
            if found:
                return found[0]
        return None

    def _unknown(self, key: str) -> InputError:
        self.require_names()
        message = f"{self.path}: {unknown('column', key, self.names[:50])}"
        if not any(column.name for column in self.columns):
            message += " The file has no header, so choose by number."
        elif self.guessed_encoding:
            message += f" If those names look garbled, {ENCODING_OPTION}."
        return InputError(message)
