"""`jilc fit`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from jilc.atomic import write_atomically
from jilc.cli.options import DEFAULT_OUT, Decimal, Encoding, Json, Out, Seed, Time, require_folder
from jilc.cli.terminal import finish, number, progress_bar, say, table, warn
from jilc.errors import InputError
from jilc.files.documents import to_json
from jilc.files.fit_file import save_fit
from jilc.files.python_object import load_object
from jilc.fitting.fit import fit
from jilc.fitting.log_files import LogReader
from jilc.plants.base import Plant
from jilc.simulation.problem import Problem


def command(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Signal files, each with one record.")],
    u: Annotated[str | None, Option("--input", "-u", help="The input's column. Default: u or input.")] = None,
    y: Annotated[
        str | None, Option("--output", "-y", help="The output's column. Default: y or output.")
    ] = None,
    model: Annotated[str | None, Option(help="auto, linear or nonlinear. Default: auto.")] = None,
    plant: Annotated[
        str | None, Option(metavar="FILE.py:NAME", help="Fit the params of your own plant.")
    ] = None,
    free: Annotated[str | None, Option(help="Its params to fit, with commas. Default: all.")] = None,
    order: Annotated[int | None, Option(help="The number of states. Default: found.")] = None,
    delay: Annotated[int | None, Option(help="The dead time, in samples. Default: found.")] = None,
    dt: Annotated[float | None, Option(help="The sampling time in seconds. Default: the files'.")] = None,
    hold_out: Annotated[
        float | None, Option(help="The share of the data for the check. Default: 0.25.")
    ] = None,
    validation: Annotated[
        list[Path] | None, Option(metavar="LOG", help="Check on this file instead.")
    ] = None,
    validation_input: Annotated[str | None, Option(help="The input's column for the check.")] = None,
    validation_output: Annotated[str | None, Option(help="The output's column for the check.")] = None,
    time: Time = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    seed: Seed = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Fit a plant to logged data, and write plant.json, fit.json and fit.png. Exits with 1 if it is poor."""
    from jilc.plots.canvas import save_figure
    from jilc.plots.fit import fit_figure

    separate = bool(validation or validation_input or validation_output)
    _require_sense(model, plant, separate, hold_out, validation, (validation_input, validation_output))
    own = None if plant is None else load_object(plant, (Plant, Problem))
    own = own.plant if isinstance(own, Problem) else own
    reader = LogReader(own.dt if own and dt is None else dt, time, decimal, encoding)
    records = reader.records(logs, u, y)
    name = reader.output_name
    check: Any = 0.25 if hold_out is None else hold_out
    if separate:
        check = reader.records(validation or logs, validation_input or u, validation_output or y)
        if any(np.array_equal(one.y, other.y) for one in check for other in records):
            raise InputError("A validation record is among the fitted ones. Check on other data.")
    require_folder(out)
    names = None if free is None else [part.strip() for part in free.split(",")]
    with progress_bar() as progress:
        options: dict[str, Any] = {
            "order": order,
            "delay": delay,
            "dt": reader.dt,
            "free": names,
            "seed": seed or 0,
        }
        result = fit(records, own or model or "auto", validation=check, progress=progress, **options)
    files = {"plant": out / "plant.json", "summary": out / "fit.json", "figure": out / "fit.png"}
    summary = result.summary() | {"files": {key: str(path) for key, path in files.items()}}
    save_fit(files["plant"], result)
    write_atomically(files["summary"], to_json(summary))
    save_figure(files["figure"], fit_figure(result._findings, name))
    for message in result.warnings:
        warn(f"warning: {message}")
    finish(as_json, summary, lambda: _show(summary), ok=not result.poor)


def _require_sense(
    model: str | None,
    plant: str | None,
    separate: bool,
    share: float | None,
    files: Any,
    columns: Sequence[Any],
) -> None:
    if model is not None and plant is not None:
        raise InputError("--model chooses a general model and --plant your own. Give one of them.")
    if separate and share is not None:
        raise InputError(
            "--hold-out and the --validation options each choose the data for the check. Give one."
        )
    if not files and any(columns) and not all(columns):
        raise InputError("Give both --validation-input and --validation-output, or a file with --validation.")


def _show(summary: dict[str, Any]) -> None:
    gain, noise, relative = summary["input_gain"], summary["noise"], summary["validation_relative"]
    kind = "your own plant" if summary["model"] == "own" else f"{summary['model']}, order {summary['order']}"
    held_out = "nothing was held out"
    if relative is not None:
        held_out = f"{number(summary['validation_rmse'])}, or {number(100 * relative)}% of the output's std"
    rows = [
        ("model", kind + (", varying over the trial" if summary["time_varying"] else "")),
        ("delay in samples", summary["delay"]),
        ("sampling time", "not known" if summary["dt"] is None else f"{summary['dt']:g} s"),
        ("input gain", f"{number(gain['typical'])} ± {gain['doubt']:.0%}"),
        (f"RMSE on {summary['samples']} fitted samples", number(summary["rmse"])),
        ("RMSE on held-out data", held_out),
        ("noise", f"{number(noise['w'])}, with a correlation of {noise['colour']:.2f}"),
        ("plausible models", summary["models"] or "one: the fit is exact"),
    ]
    for name, entry in summary.get("parameters", {}).items():
        pairs = zip(np.ravel(entry["value"]), np.ravel(entry["std"]), strict=True)
        rows.append((name, ", ".join(f"{value:.5g} ± {std:.2g}" for value, std in pairs)))
    table(("Fit", ""), rows)
    say(f"\nWrote {', '.join(summary['files'].values())}")
