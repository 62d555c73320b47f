"""A trial's log, read from a file and checked against its task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.plants.channels import Channels
from jilc.rigs.safeguards import as_units
from jilc.signals import Table, as_input, as_output, read_table
from jilc.signals.channels import by_name, chosen, units_in
from jilc.signals.names import same_unit
from jilc.signals.reading import signals_in, table_options
from jilc.signals.roles import usual_columns
from jilc.signals.table import at
from jilc.simulation.problem import Problem


class Log(NamedTuple):
    """The output, the applied input if the log has one, how many steps a short trial ran, and y's units."""

    y: np.ndarray
    u: np.ndarray | None
    steps: bool | int
    units: tuple[str, ...]


def anchored_to_log(
    problem: Problem, path: Path, y: str | None, u: str | None, units: Sequence[str] = (), **reading: Any
) -> Problem:
    """`problem.anchored`, by a trial's log. Without an input in it, that trial ran on `u0`.

    `units` are the reference's, if they are known.
    """
    log = read_log(
        path, problem.channels, problem.horizon, problem.plant.dt, y, u, option="--trial-", **reading
    )
    for name, own, given in zip(
        problem.channels.outputs, units or as_units(None, problem.channels), log.units, strict=True
    ):
        if own and given and not same_unit(own, given):
            raise InputError(f"{path} has {name} in {given}, but the reference is in {own}. Convert it.")
    return problem.anchored(log.u, log.y)


def read_log(
    path: Path,
    channels: Channels,
    horizon: int,
    dt: float | None,
    y: str | None,
    u: str | None,
    short: bool = False,
    option: str = "--",
    **reading: Any,
) -> Log:
    """`y` and `u` name the columns, as do the options that begin with `option`.

    `reading` is as for `read_signals`.
    """
    opening, timing = table_options(reading)
    table = read_table(path, **opening)
    outputs, used = (
        _of_several(table, channels, y, u, timing.get("time"), option)
        if channels.several
        else _of_one(table, y, u, option)
    )
    try:
        log = signals_in(
            table, [*outputs, *used], dt=dt, may_end_early=used, expected=(horizon + 1, horizon), **timing
        )
    except InputError as error:
        hint = f" The option for the output's column is {option}output." if "Choose one" in str(error) else ""
        hint += " A rig has the dt that it was started with." * ("--dt" in str(error))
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
    units = units_in(table, log)[: len(outputs)]
    if not used or u == "none":
        return Log(measured, None, steps, units)
    columns = log.values[len(outputs) :]
    applied = np.column_stack([x[: min(map(len, columns))] for x in columns]).reshape(-1, *channels.u_shape)
    applied = (
        applied[:horizon] if steps else as_input(applied, horizon, f"the input in {path}", channels.u_shape)
    )
    return Log(measured, applied, steps, units)


def _of_one(table: Table, y: str | None, u: str | None, option: str) -> tuple[list[Any], list[str]]:
    """The keys of the output and of any input."""

    def column(key: str | None, role: str) -> int | None:
        found = usual_columns(table, role) if key is None else [table.index(key)]
        if len(found) > 1:
            raise InputError(
                f"{table.path} has several columns that could be the {role}. Choose one with {option}{role}."
            )
        return found[0] if found else None

    output, inputs = column(y, "output"), column(None if u == "none" else u, "input")
    if inputs is not None and (output == inputs or len(table.columns) == 1):
        raise InputError(f"{table.path}: {table.names[inputs]!r} is an input. Give a log of the output.")
    # A column that is known to be the input is never taken for the output, even if it is not wanted.
    used = [] if inputs is None or (u == "none" and output is not None) else [at(inputs)]
    return [None if output is None else at(output)], used


def _of_several(
    table: Table, channels: Channels, y: str | None, u: str | None, time: Any, option: str
) -> tuple[list[Any], list[str]]:
    if u in (None, "none"):
        inputs = (
            []
            if u and y
            else by_name(
                table,
                channels.inputs,
                f"{option}input, or ignore them with {option}input none and {option}output",
            )
            or []
        )
    else:
        inputs = chosen(table, channels.inputs, u, f"{option}input")
    outputs = chosen(table, channels.outputs, y, f"{option}output", time, inputs, strict=True, any_unit=True)
    for both in set(inputs) & set(outputs):
        raise InputError(f"{table.path}: {table.names[both]!r} is an input. Give a log of the outputs.")
    return list(map(at, outputs)), [] if u == "none" else list(map(at, inputs))
