"""The usual names of a log's input and output. Nothing but a name tells one from the other."""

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
