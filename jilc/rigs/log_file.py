"""A trial's log, read from a file and checked against its rig."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jilc.errors import InputError
from jilc.plants.channels import Channels
from jilc.rigs.rig import Rig
from jilc.signals import Table, as_input, as_output, read_table
from jilc.signals.channels import by_name, chosen
from jilc.signals.reading import signals_in, table_options
from jilc.signals.roles import usual_columns
from jilc.signals.table import at

_OTHER_UNITS = 3.0
_NOTABLE = 0.1


def read_log(
    path: Path, rig: Rig, y: str | None, u: str | None, short: bool = False, **reading: Any
) -> tuple[np.ndarray, np.ndarray | None, bool | int]:
    """The arguments of `Rig.tell`: the output, the applied input if the log has one, and `short`.

    `reading` is as for `read_signals`.
    """
    opening, timing = table_options(reading)
    table, horizon, channels = read_table(path, **opening), len(rig.reference) - 1, rig.channels
    outputs, used = (
        _of_several(table, channels, y, u, timing.get("time")) if channels.several else _of_one(table, y, u)
    )
    try:
        log = signals_in(
            table, [*outputs, *used], dt=rig.dt, may_end_early=used, expected=(horizon + 1, horizon), **timing
        )
    except InputError as error:
        hint = " The option for the output's column is --output." if "Choose one" in str(error) else ""
        raise InputError(f"{error}{hint}") from error
    measured = np.column_stack(log.values[: len(outputs)]).reshape(-1, *channels.y_shape)
    steps: bool | int = short and len(measured) <= horizon
    if (
        steps
        and log.first_time is not None
        and (log.first_time == 0 or np.isclose(log.first_time, log.dt or 1))
    ):
        steps = max(len(measured) - (log.first_time == 0), 1)
    if not steps:
        as_output(measured, horizon, str(path), log.first_time, channels.y_shape)
    if not used or u == "none":
        return measured, None, steps
    columns = log.values[len(outputs) :]
    applied = np.column_stack([x[: min(map(len, columns))] for x in columns]).reshape(-1, *channels.u_shape)
    applied = (
        applied[:horizon] if steps else as_input(applied, horizon, f"the input in {path}", channels.u_shape)
    )
    if not any(np.array_equal(trial.y, measured) for trial in rig.trials):  # `tell` names a repeat.
        compared = max(len(applied) - bool(steps), 1)
        for logged, asked in zip(
            *(x[:compared].reshape(compared, -1).T for x in (applied, rig.ask())), strict=True
        ):
            _check_applied(path, logged, asked, named=u is not None)
    return measured, applied, steps


def _of_one(table: Table, y: str | None, u: str | None) -> tuple[list[Any], list[str]]:
    """The keys of the output and of any input."""

    def column(key: str | None, role: str) -> int | None:
        found = usual_columns(table, role) if key is None else [table.index(key)]
        if len(found) > 1:
            raise InputError(
                f"{table.path} has several columns that could be the {role}. Choose one with --{role}."
            )
        return found[0] if found else None

    output, inputs = column(y, "output"), column(None if u == "none" else u, "input")
    if inputs is not None and (output == inputs or len(table.columns) == 1):
        raise InputError(f"{table.path}: {table.names[inputs]!r} is an input. Give a log of the output.")
    # A column that is known to be the input is never taken for the output, even if it is not wanted.
    used = [] if inputs is None or (u == "none" and output is not None) else [at(inputs)]
    return [None if output is None else at(output)], used


def _of_several(
    table: Table, channels: Channels, y: str | None, u: str | None, time: Any
) -> tuple[list[Any], list[str]]:
    if u in (None, "none"):
        inputs = (
            []
            if u and y
            else by_name(table, channels.inputs, "--input, or ignore them with --input none and --output")
            or []
        )
    else:
        inputs = chosen(table, channels.inputs, u, "--input")
    outputs = chosen(table, channels.outputs, y, "--output", time, inputs, strict=True)
    for both in set(inputs) & set(outputs):
        raise InputError(f"{table.path}: {table.names[both]!r} is an input. Give a log of the outputs.")
    return list(map(at, outputs)), [] if u == "none" else list(map(at, inputs))


def _check_applied(path: Path, applied: np.ndarray, asked: np.ndarray, named: bool) -> None:
    """The next input builds on the applied one, so a column in other units would reach the machine."""
    size, peak = np.abs(asked).max(), np.abs(applied).max()
    if size and peak > _OTHER_UNITS * size and not named:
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
