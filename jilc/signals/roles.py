"""The usual names of a log's input and output. Nothing but a name tells one from the other."""

from jilc.signals.names import fold, split_unit
from jilc.signals.table import Table

_USUAL = {"input": ("u", "input"), "output": ("y", "output")}


def usual_columns(table: Table, role: str) -> list[int]:
    """The positions of the columns that are named as the "input" or "output" usually is."""
    return [i for i, name in enumerate(table.names) if fold(split_unit(name)[0]) in _USUAL[role]]
