"""A trial's log, read from a file and checked against its rig."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jilc.errors import InputError
from jilc.rigs.rig import Rig
from jilc.signals import as_input, as_output, read_table
from jilc.signals.reading import signals_in, table_options
from jilc.signals.roles import usual_columns
from jilc.signals.table import at

_OTHER_UNITS = 3.0
_NOTABLE = 0.1


def read_log(
    path: Path, rig: Rig, y: str | None, u: str | None, **reading: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """The output, and the applied input if the log has one. `reading` is as for `read_signals`."""
    opening, timing = table_options(reading)
    table, horizon = read_table(path, **opening), len(rig.reference) - 1

    def column(key: str | None, role: str) -> int | None:
        found = usual_columns(table, role) if key is None else [table.index(key)]
        if len(found) > 1:
            raise InputError(
                f"{path} has several columns that could be the {role}. Choose one with --{role}."
            )
        return found[0] if found else None

    output, inputs = column(y, "output"), column(None if u == "none" else u, "input")
    if inputs is not None and (output == inputs or len(table.columns) == 1):
        raise InputError(f"{path}: {table.names[inputs]!r} is an input. Give a log of the output.")
    # A column that is known to be the input is never taken for the output, even if it is not wanted.
    used = [] if inputs is None or (u == "none" and output is not None) else [at(inputs)]
    try:
        keys, lengths = [None if output is None else at(output), *used], (horizon + 1, horizon)
        log = signals_in(table, keys, dt=rig.dt, may_end_early=used, expected=lengths, **timing)
    except InputError as error:
        hint = " The option for the output's column is --output." if "Choose one" in str(error) else ""
        raise InputError(f"{error}{hint}") from error
    as_output(log.values[0], horizon, str(path), log.first_time)
    if not used or u == "none":
        return log.values[0], None
    applied = as_input(log.values[1], horizon, f"the input in {path}")
    if not any(np.array_equal(trial.y, log.values[0]) for trial in rig.trials):  # `tell` names a repeat.
        _check_applied(path, applied, rig.ask(), chosen=u is not None)
    return log.values[0], applied


def _check_applied(path: Path, applied: np.ndarray, asked: np.ndarray, chosen: bool) -> None:
    """The next input builds on the applied one, so a column in other units would reach the machine."""
    size, peak = np.abs(asked).max(), np.abs(applied).max()
    if size and peak > _OTHER_UNITS * size and not chosen:
        raise InputError(
            f"The input in {path} reaches {peak:.3g}, but the one handed out reaches {size:.3g}. If it "
            "really was applied, in the same units, choose it with --input. To ignore it, pass --input none."
        )
    if size and (gap := np.abs(applied - asked).max()) > _NOTABLE * size:
        warnings.warn(
            f"The input in {path} differs from the one handed out by up to {gap:.3g}. Learning goes on from "
            "the logged one. If that is wrong, undo the trial and hand it in with --input none.",
            stacklevel=2,
        )
