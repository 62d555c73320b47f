"""Records from signal files, all at one sampling rate."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jilc.errors import InputError
from jilc.fitting.records import MOST_RECORDS, Record, as_record, require_size
from jilc.signals import Table, read_signals, read_table
from jilc.signals.roles import usual_columns


class LogReader:
    """`dt` is the given rate, or that of the first file that states one. `text` is for `read_table`."""

    def __init__(self, dt: float | None, time: str | None = None, **text: Any) -> None:
        self.dt, self.time, self.text, self.output_name = dt, time, text, "output"

    def records(self, paths: Sequence[Path], u: str | None, y: str | None) -> list[Record]:
        if len(paths) > MOST_RECORDS:
            raise InputError(f"{len(paths)} files pass the limit of {MOST_RECORDS} records. Choose fewer.")
        records: list[Record] = []
        for path in paths:
            records.append(self._record(path, u, y))
            require_size(sum(len(record.y) for record in records))
        return records

    def _record(self, path: Path, u: str | None, y: str | None) -> Record:
        table = read_table(path, **self.text)
        columns = _column(table, u, "input"), _column(table, y, "output")
        if columns[0] == columns[1]:
            raise InputError(f"{path}: the input and the output are the same column. Choose two.")
        keys = [index + 1 for index in columns]
        signals = read_signals(path, keys, time=self.time, dt=self.dt, may_end_early=keys[:1], **self.text)
        self.dt, self.output_name = self.dt or signals.dt, table.columns[columns[1]].name or "output"
        return as_record(signals.values[0], signals.values[1], str(path))


def _column(table: Table, key: str | None, role: str) -> int:
    if key is not None:
        return table.index(key)
    named = usual_columns(table, role)
    if len(named) != 1:
        raise InputError(
            f"{table.path}: which column is the {role}? Choose it with --{role}, by name or number, from: "
            f"{', '.join(table.names[:50])}."
        )
    return named[0]
