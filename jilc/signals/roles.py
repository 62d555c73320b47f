"""The usual names of a log's input and output. Nothing but a name tells one from the other."""

import itertools

from jilc.signals.names import fold, split_unit
from jilc.signals.table import Table

_USUAL = {
    "input": ("u", "input"),
    "output": ("y", "output"),
    "reference": ("r", "ref", "reference", "setpoint"),
}


def usual_columns(table: Table, role: str) -> list[int]:
    """The positions of the columns that are named as the input, output or reference usually is."""
    for names in (table.names, [column.alias for column in table.columns]):
        if found := [i for i, name in enumerate(names) if fold(split_unit(name)[0]) in _USUAL[role]]:
            return found
    return []


def numbered_columns(table: Table, role: str) -> list[int]:
    """Those of several channels, named as u1, u2, ... are. None are, if one has the plain name."""
    names = {fold(split_unit(name)[0]): index for index, name in enumerate(table.names)}
    keys = (f"{_USUAL[role][0]}{number}" for number in itertools.count(1))
    return (
        []
        if usual_columns(table, role)
        else [names[key] for key in itertools.takewhile(names.__contains__, keys)]
    )
