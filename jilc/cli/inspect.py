"""`jilc inspect`."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from jilc.cli.groups import under
from jilc.cli.options import DEFAULT_OUT, Json, Out, Reading, require_folder
from jilc.cli.report import figure, say_files, write_files
from jilc.cli.terminal import finish, number, say, table, warn
from jilc.errors import InputError
from jilc.signals import Signals, Table, read_table
from jilc.signals.picking import time_columns
from jilc.signals.reading import signals_in, table_options
from jilc.signals.table import at


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="A log, a reference or any other signal file.")],
    *,
    dt: Annotated[
        float | None, under("Reading signal files")(help="The sampling time that it should have.")
    ] = None,
    reading: Reading,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Show what jilc sees in a signal file: its columns, rows and sampling time, and a plot.

    It writes inspect.png and inspect.json, and exits with 1 if a column of samples cannot be read.
    """
    from jilc.plots.signals import draw_signals

    require_folder(out)
    opening, timing = table_options(reading)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = read_table(file, **opening)
        columns, signals = _columns(found, timing | {"dt": dt})
    rates = {signal.dt for _, signal in signals}
    summary: dict[str, Any] = {
        "rows": max((column["samples"] or 0 for column in columns), default=0),
        "dt": rates.pop() if len(rates) == 1 else None,
        "first_sample": next((each.place(0) for each in found.columns if each.holds_samples()), None),
        "columns": columns,
        "warnings": list(dict.fromkeys(str(each.message) for each in caught)),
    }
    writers = {"inspect.png": figure(lambda: draw_signals(signals))} if signals else {}
    summary = write_files(out, writers, "inspect.json", summary)
    for message in summary["warnings"]:
        warn(f"warning: {message}")
    ok = bool(signals) and not any(column["problem"] for column in columns)
    finish(as_json, summary, lambda: _show(summary), ok=ok)


def _columns(found: Table, options: dict[str, Any]) -> tuple[list[dict[str, Any]], list[tuple[str, Signals]]]:
    try:
        clocks = time_columns(found, options.get("time"), ())[1]
    except InputError:  # Each signal then gives this as its problem.
        clocks = []
    columns, signals = [], []
    for index, (name, column) in enumerate(zip(found.names, found.columns, strict=True)):
        role = "time" if index in clocks else "signal" if column.holds_samples() else "other"
        entry: dict[str, Any] = {
            "number": index + 1,
            "name": name,
            "alias": column.alias,
            "unit": column.unit,
        }
        entry |= {"role": role} | dict.fromkeys(("samples", "dt", "least", "greatest", "problem"))
        if role == "signal":
            try:
                signal = signals_in(found, [at(index)], may_end_early=[at(index)], **options)
                values, unit = signal.values[0], f" [{column.unit}]" * (column.unit not in name)
                entry |= {
                    "samples": len(values),
                    "dt": signal.dt,
                    "least": values.min(),
                    "greatest": values.max(),
                }
                signals.append((name + unit, signal))
            except InputError as error:
                entry["problem"] = str(error)
        columns.append(entry)
    return columns, signals


def _show(summary: dict[str, Any]) -> None:
    rows = [
        (
            each["number"],
            each["name"] + f" ({each['alias']})" * bool(each["alias"]),
            each["unit"],
            "unreadable" if each["problem"] else each["role"],
            each["samples"] or "",
            *("" if each[key] is None else number(each[key]) for key in ("dt", "least", "greatest")),
        )
        for each in summary["columns"]
    ]
    table(("column", "name", "unit", "read as", "samples", "dt (s)", "least", "greatest"), rows)
    if summary["rows"]:
        timed = any(each["dt"] for each in summary["columns"])
        rate = "The signals differ in their sampling time." if timed else "It gives no sampling time."
        rate = rate if summary["dt"] is None else f"The sampling time is {summary['dt']:g} s."
        say(f"\n{summary['rows']:,} rows, from {summary['first_sample']} on. {rate}")
    for problem in dict.fromkeys(each["problem"] for each in summary["columns"] if each["problem"]):
        say(problem)
    say_files(summary)
