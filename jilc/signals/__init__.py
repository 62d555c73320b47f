"""Read and write sampled signals: references, logs and fitting data."""

from jilc.signals.lengths import as_input, as_output
from jilc.signals.reading import read_signal, read_signals, read_table
from jilc.signals.table import Table
from jilc.signals.time.alignment import Signals
from jilc.signals.writing import write_signals

__all__ = [
    "Signals",
    "Table",
    "as_input",
    "as_output",
    "read_signal",
    "read_signals",
    "read_table",
    "write_signals",
]
