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
from jilc.signals.reading import signals_in, table_options
from jilc.signals.table import at
from jilc.signals.time.finding import settings, time_columns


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
        "assumed": list(dict.fromkeys(signal.assumed for _, signal in signals if signal.assumed)),
        "warnings": list(dict.fromkeys(str(each.message) for each in caught)),
    }
    starts = [each["start"] or 0 for each in columns if each["samples"]]
    writers = {"inspect.png": figure(lambda: draw_signals(signals, starts))} if signals else {}
    summary = write_files(out, writers, "inspect.json", summary)
    for message in summary["warnings"]:
        warn(f"warning: {message}")
    ok = bool(signals) and not found.misfit and not any(column["problem"] for column in columns)
    finish(as_json, summary, lambda: _show(summary), ok=ok)


def _columns(found: Table, options: dict[str, Any]) -> tuple[list[dict[str, Any]], list[tuple[str, Signals]]]:
    try:
        clocks, stated = time_columns(found, options.get("time"), ())[1], list(settings(found))
    except InputError:  # Each signal then gives this as its problem.
        clocks, stated = [], []
    columns, signals = [], []
    for index, (name, column) in enumerate(zip(found.names, found.columns, strict=True)):
        role = "signal" if column.holds_samples() and index not in stated else "other"
        role = "time" if index in clocks else role
        entry: dict[str, Any] = {
            "number": index + 1,
            "name": name,
            "alias": column.alias,
            "unit": column.unit,
        }
        entry |= {"role": role} | dict.fromkeys(("samples", "dt", "start", "least", "greatest", "problem"))
        if role == "signal":
            try:
                signal = signals_in(found, [at(index)], may_end_early=[at(index)], **options).warned()
                values, unit = signal.values[0], f" [{column.unit}]" * (column.unit not in name)
                first = signal.first_time if signal.dt else None
                entry |= {
                    "samples": len(values),
                    "dt": signal.dt,
                    "start": column.start.seconds if column.start else first,
                    "least": values.min(),
                    "greatest": values.max(),
                }
                signals.append((name + unit, signal))
            except InputError as error:
                entry["problem"] = str(error)
        columns.append(entry)
    earliest = min((each["start"] for each in columns if each["start"] is not None), default=0)
    for each in columns:
        each["start"] = None if each["start"] is None else round(each["start"] - earliest, 6)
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
    if late := [f"{each['name']} by {each['start']:g} s" for each in summary["columns"] if each["start"]]:
        say(f"Some signals start later than the first: {', '.join(late)}.")
    for assumed in summary["assumed"]:
        if assumed not in summary["warnings"]:
            say(assumed)
    for problem in dict.fromkeys(each["problem"] for each in summary["columns"] if each["problem"]):
        say(problem)
    say_files(summary)
