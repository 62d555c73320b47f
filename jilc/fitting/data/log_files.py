"""Records from signal files, all at one sampling rate."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jilc.errors import InputError, warn
from jilc.fitting.data.records import MOST_RECORDS, Record, as_record, require_size
from jilc.fitting.shapes import Signals
from jilc.signals import Table, read_table
from jilc.signals.channels import listed
from jilc.signals.picking import Picked, pick
from jilc.signals.reading import table_options
from jilc.signals.roles import numbered_columns, usual_columns
from jilc.signals.table import at
from jilc.signals.time.alignment import together


class Wanted(NamedTuple):
    """The columns of a log. `u` may be "none" in closed loop, and `reference` may be a file."""

    u: str | None
    y: str | None
    reference: str | None = None
    closed_loop: bool = False


class LogReader:
    """`dt` is the given rate, or the first that a file states. `reading` is as for `read_signals`."""

    def __init__(self, dt: float | None, time: str | None = None, **reading: Any) -> None:
        self.dt, self.time = dt, time
        self.names: dict[str, list[str]] = {}
        self.table_options, self.resample = table_options(reading)[0], reading.get("resample", False)
        self.references: list[Signals] = []
        self.assumed = ""
        """What was assumed of the unit of time, if that drew no warning."""

    def records(
        self, paths: Sequence[Path], wanted: Wanted, input_files: Sequence[Path] = ()
    ) -> list[Record]:
        if len(paths) > MOST_RECORDS:
            raise InputError(f"{len(paths)} files pass the limit of {MOST_RECORDS} records. Choose fewer.")
        if input_files and len(input_files) != len(paths):
            raise InputError(
                f"There are {len(paths)} logs, but {len(input_files)} input files. Give one for each."
            )
        records: list[Record] = []
        for index, path in enumerate(paths):
            records.append(self._record(path, wanted, input_files[index] if input_files else None))
            require_size(sum(len(record.y) for record in records))
        return records

    def _record(self, path: Path, wanted: Wanted, input_file: Path | None) -> Record:
        table = read_table(path, **self.table_options)
        apart = input_file is not None
        sources = {"output": (table, self._columns(table, wanted.y, "output", alone=apart))}
        if not (wanted.closed_loop and wanted.u == "none"):
            other = table if input_file is None else read_table(input_file, **self.table_options)
            sources["input"] = (other, self._columns(other, wanted.u, "input", alone=apart))
        if wanted.closed_loop:
            in_file = wanted.reference is not None and Path(wanted.reference).is_file()
            other = read_table(str(wanted.reference), **self.table_options) if in_file else table
            sources["reference"] = (
                other,
                self._columns(other, None if in_file else wanted.reference, "reference", in_file),
            )
        elif usual_columns(table, "reference"):
            warn(f"{path} has a reference, so a controller may have run. If so, give it with --feedback.")
        picked: dict[tuple[str, int], Picked] = {}
        for source in {id(each): each for each, _ in sources.values()}.values():
            keys = {
                (role, i): key
                for role, (each, own) in sources.items()
                if each is source
                for i, key in enumerate(own)
            }
            if len(set(keys.values())) < len(keys):
                roles = dict.fromkeys(role for role, _ in keys)
                raise InputError(f"{source.path}: the {' and the '.join(roles)} must be different columns.")
            held = [key for (role, _), key in keys.items() if role == "input"]
            picked |= dict(zip(keys, pick(source, list(keys.values()), self.time, held), strict=True))
        signals, values = together(list(picked.values()), self.dt, self.resample).warned(), {}
        for role in sources:
            own = [x for (its, _), x in zip(picked, signals.values, strict=True) if its == role]
            values[role] = np.column_stack([x[: min(map(len, own))] for x in own])
            self.names.setdefault(
                role, [each.column.name for (its, _), each in picked.items() if its == role]
            )
        self.dt = self.dt or signals.dt
        self.assumed = self.assumed or ("" if signals.doubtful else signals.assumed)
        self.references += [values["reference"]] if "reference" in values else []
        return as_record(values.get("input", 0 * values["output"]), values["output"], str(path))

    def _columns(self, table: Table, key: str | None, role: str, alone: bool) -> list[str | None]:
        """Several are listed with commas, or are numbered as u1, u2 are."""
        several = numbered_columns(table, role) if key is None else listed(key, table) or []
        return list(map(at, several)) if len(several) > 1 else [_column(table, key, role, alone)]


def _column(table: Table, key: str | None, role: str, alone: bool = False) -> str | None:
    """None stands for the only data column of a file that holds this signal `alone`."""
    named = usual_columns(table, role) if key is None else [table.index(key)]
    if len(named) == 1:
        return at(named[0])
    if alone:
        return None
    table.require_names()
    elsewhere = " If it is in another file, give that with --input-file." * (role == "input")
    raise InputError(
        f"{table.path}: which column is the {role}? Choose it with --{role}, by name or number, from: "
        f"{', '.join(table.names[:50])}.{elsewhere}"
    )
