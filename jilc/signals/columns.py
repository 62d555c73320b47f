"""One column of a file, turned into numbers only when somebody asks for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.signals import names
from jilc.signals.text import cells


class Period(NamedTuple):
    """A sample period that a file states. It is not `sure` if it lacks a unit, or may be a mere default."""

    seconds: float
    sure: bool = True


class Column(ABC):
    """A column.

    Attributes:
        alias: another name that finds it, such as a struct's field without the struct.
        clock: its own time column, in a file whose signals need not share one.
        period: what the file's header says of its sampling.
    """

    alias: str = ""
    clock: "Column | None" = None
    period: Period | None = None

    def __init__(self, path: str, name: str, unit: str = "") -> None:
        self.path = path
        self.name = name
        self.unit = names.split_unit(name)[1] or unit

    @property
    @abstractmethod
    def rough(self) -> np.ndarray:
        """The values, NaN where there is none, without any complaint. For recognising a column."""

    @abstractmethod
    def numbers(self, may_end_early: bool = False) -> np.ndarray:
        """The values, all finite, or an error that names the first bad one."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where the user finds this row in the file."""

    @abstractmethod
    def holds_samples(self) -> bool:
        """False for labels and settings, which are never the column that a user means by default."""

    def stamps(self) -> Sequence[str] | None:
        """The cells, if they are times of day rather than numbers."""
        return None

    def error(self, row: int, message: str) -> InputError:
        column = f", column {self.name!r}" if self.name else ""
        return InputError(f"{self.path}, {self.place(row)}{column}: {message}")


class ArrayColumn(Column):
    def __init__(self, path: str, name: str, values: np.ndarray, fault: str = "") -> None:
        super().__init__(path, name)
        self._values = values
        self._fault = fault

    @cached_property
    def rough(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.empty(0) if self._fault else self._values.astype(np.float64)

    def numbers(self, may_end_early: bool = False) -> np.ndarray:
        if self._fault:
            raise InputError(f"{self.path}: {repr(self.name) if self.name else 'the array'} {self._fault}")
        values = self.rough
        # An array has no empty cell, so NaN is how it pads a column that ends early.
        if may_end_early and len(values) > 1 and np.isnan(values[-1]):
            values = values[:-1]
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise self.error(row, f"{values[row]} is not a finite number. Repair it, or record again.")
        return values.copy()

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def holds_samples(self) -> bool:
        return self._values.size > 1 and self._values.dtype.kind in "biufc"


class TextColumn(Column):
    """`file_mark` gives the decimal mark for a column whose own cells do not prove one, or None."""

    def __init__(
        self,
        path: str,
        name: str,
        unit: str,
        texts: Sequence[str],
        place: Callable[[int], str],
        decimal: str | None,
        file_mark: Callable[[], str | None],
    ) -> None:
        super().__init__(path, name, unit)
        self._texts = texts
        self._place = place
        self._decimal = decimal
        self._file_mark = file_mark

    @cached_property
    def _mark(self) -> str | None:
        return self._decimal or cells.proven_mark(self._texts) or self._file_mark()

    @cached_property
    def rough(self) -> np.ndarray:
        mark = self._mark or "."
        if (plain := cells.plain_numbers(self._texts, mark)) is not None:
            return plain
        return np.array([cells.to_number(text, mark) for text in self._texts])

    def numbers(self, may_end_early: bool = False) -> np.ndarray:
        values = self.rough
        if may_end_early and len(values) > 1 and not self._texts[-1]:
            values = values[:-1]
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise self.error(row, self._complaint(self._texts[row]))
        if self._decimal is None:
            for row, text in enumerate(self._texts):
                if (self._mark is None or self._mark not in text) and cells.may_be_thousands(text):
                    raise self.error(
                        row,
                        f"{text!r} may have a decimal mark or a thousands separator. "
                        f"To say which is the decimal mark, {cells.DECIMAL_OPTION}.",
                    )
        return values.copy()

    def _complaint(self, text: str) -> str:
        if not text:
            return "the cell is empty. Fill in the sample, or record again."
        if cells.is_number(text) and np.isnan(cells.to_number(text, self._mark or ".")):
            return (
                f"{text!r} does not have the decimal mark {self._mark or '.'!r}. "
                f"Use one mark throughout, or {cells.DECIMAL_OPTION}."
            )
        return f"{text[:40]!r} is not a finite number. Repair the sample{cells.unless_a_remark([text])}."

    def place(self, row: int) -> str:
        return self._place(row)

    def holds_samples(self) -> bool:
        if not any(self._texts):
            return bool(self.name)
        if all(map(cells.is_stamp, self._texts)):
            return False
        if any(cells.resembles_sample(text) and not cells.is_lost(text) for text in self._texts):
            return True
        # A status column may say "error" now and then; a dead sensor says nothing else.
        return all(cells.is_lost(text) for text in self._texts if text)

    def stamps(self) -> Sequence[str] | None:
        start = self._texts[:9]
        timed = sum(":" in text and cells.is_stamp(text) for text in start)
        return self._texts if 2 * timed > len(start) else None
