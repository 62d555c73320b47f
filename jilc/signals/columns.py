"""One column of a file, turned into numbers only when somebody asks for it."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from jilc.errors import InputError
from jilc.signals import names
from jilc.signals.text import cells


class Period(NamedTuple):
    """A sample period that a file states. It is not `sure` if it lacks a unit, or may be a mere default.

    `doubt` is how far its printed digits leave it open.
    """

    seconds: float
    sure: bool = True
    doubt: float = 0.0


class Start(NamedTuple):
    """When a file says that a channel's first sample was taken. `zero` is as for `Clock`."""

    seconds: float
    precision: float = 0.0
    zero: str = ""


class Column(ABC):
    """A column.

    Attributes:
        alias: another name that finds it, such as a struct's field without the struct.
        clock: its own time column, in a file whose signals need not share one.
        period, start: what the file's header says of its sampling.
        rows: the rows of the file that it has, if it is a part of a column.
    """

    alias: str = ""
    clock: "Column | None" = None
    period: Period | None = None
    start: Start | None = None
    rows: np.ndarray | None = None

    def __init__(self, path: str, name: str, unit: str = "") -> None:
        self.path = path
        self.name = name
        self.unit = names.split_unit(name)[1] or unit
        self.whole: Column = self

    @property
    @abstractmethod
    def rough(self) -> np.ndarray:
        """The values, NaN where there is none, without any complaint. For recognising a column."""

    @abstractmethod
    def numbers(self, may_end_early: bool = False) -> np.ndarray:
        """The values, all finite, or an error that names the first bad one."""

    @abstractmethod
    def _place(self, row: int) -> str: ...

    @abstractmethod
    def _keep(self, rows: np.ndarray) -> None: ...

    def place(self, row: int) -> str:
        """Where the user finds this row in the file."""
        return self._place(row if self.rows is None else int(self.rows[row]))

    def part(self, rows: np.ndarray) -> Self:
        """The column with only these rows."""
        part = copy.copy(self)
        part.__dict__.pop("rough", None)
        part.rows = rows if self.rows is None else self.rows[rows]
        part._keep(rows)
        return part

    def absent(self) -> np.ndarray:
        """Which rows hold nothing: an empty cell, or the NaN that stands for one."""
        return np.isnan(self.rough)

    def lost(self) -> np.ndarray:
        """Which rows hold nothing, or an instrument's sign that it has no value."""
        return ~np.isfinite(self.rough)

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

    def _place(self, row: int) -> str:
        return f"row {row + 1}"

    def _keep(self, rows: np.ndarray) -> None:
        self._values = self._values[rows]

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
        self.texts = texts
        self._where = place
        self._decimal = decimal
        self._file_mark = file_mark

    @cached_property
    def _mark(self) -> str | None:
        return self._decimal or cells.proven_mark(self.texts) or self._file_mark()

    @cached_property
    def rough(self) -> np.ndarray:
        mark = self._mark or "."
        if (plain := cells.plain_numbers(self.texts, mark)) is not None:
            return plain
        return np.array([cells.to_number(text, mark) for text in self.texts])

    def numbers(self, may_end_early: bool = False) -> np.ndarray:
        values = self.rough
        if may_end_early and len(values) > 1 and not self.texts[-1]:
            values = values[:-1]
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            raise self.error(row, self._complaint(self.texts[row]))
        if self._decimal is None:
            for row, text in enumerate(self.texts):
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

    def _place(self, row: int) -> str:
        return self._where(row)

    def _keep(self, rows: np.ndarray) -> None:
        self.texts = [self.texts[row] for row in rows.tolist()]

    def absent(self) -> np.ndarray:
        return np.array([not text or text.lower() == "nan" for text in self.texts], bool)

    def lost(self) -> np.ndarray:
        return np.array([not text or cells.is_lost(text) for text in self.texts], bool)

    def holds_samples(self) -> bool:
        if not any(self.texts):
            return bool(self.name)
        if all(map(cells.is_stamp, filter(None, self.texts))):
            return False
        if any(cells.resembles_sample(text) and not cells.is_lost(text) for text in self.texts):
            return True
        # A status column may say "error" now and then; a dead sensor says nothing else.
        return all(cells.is_lost(text) for text in self.texts if text)

    def stamps(self) -> Sequence[str] | None:
        start = list(itertools.islice(filter(None, self.texts), 9))
        timed = sum(":" in text and cells.is_stamp(text) for text in start)
        return self.texts if 2 * timed > len(start) else None
