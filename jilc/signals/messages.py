"""Logs with a row for each message, in which a channel has only some of the rows."""

import functools
from collections.abc import Callable, Collection

import numpy as np

from jilc.signals.columns import Column
from jilc.signals.table import Table

_SPARSE = 1 / 3


def own_rows(
    table: Table, clocks: dict[int, Column], not_data: Collection[int]
) -> Callable[[int], np.ndarray | None]:
    """The rows of the channel at a place, or None if it should have them all.

    A row without a value is passed over only if it is plainly another channel's. Else a sample was lost.
    """
    absent = functools.cache(lambda column: column.absent())

    def others(index: int) -> list[Column]:
        """Those that share its rows."""
        return [
            column
            for place, column in enumerate(table.columns)
            if place != index and place not in not_data and clocks.get(place) is clocks[index]
            if column.holds_samples() and len(column.rough) == len(table.columns[index].rough)
        ]

    def rows(index: int) -> np.ndarray | None:
        column, clock = table.columns[index], clocks.get(index)
        if column.rows is not None or clock is None or not np.isnan(column.rough).any():
            return column.rows
        lacking = absent(column)
        if len(clock.rough) != len(lacking) or lacking.all():
            return None
        # With several time columns, a channel's rows are those in which its own has a time.
        theirs = absent(clock) & lacking & (len(set(clocks.values())) > 1)
        for other in others(index):
            if _is_sparse(lacking) or _is_sparse(absent(other)):
                theirs |= lacking & ~absent(other)
        return np.flatnonzero(~theirs) if theirs.any() else None

    return rows


def _is_sparse(absent: np.ndarray) -> bool:
    """Whether a column lacks values again and again, and not only here and there, or for one stretch."""
    steps = np.diff(np.flatnonzero(~absent))
    return bool(np.count_nonzero(steps > 1) >= 2 and len(steps) <= (1 - _SPARSE) * steps.sum())
