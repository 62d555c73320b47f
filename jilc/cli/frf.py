"""`jilc frf`: frequency responses."""

import functools
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument

from jilc.checks import count
from jilc.cli.groups import add_command, under
from jilc.cli.options import DEFAULT_OUT, Json, Out, Reading, Response, require_folder
from jilc.cli.report import figure, say_files, write_files
from jilc.cli.terminal import finish, say, table
from jilc.errors import InputError
from jilc.files.response_plant import measured_grid, measured_plant
from jilc.fitting.linear.frequency_response import estimate_frf
from jilc.plants.channels import Channels
from jilc.plots.frequency import draw_response
from jilc.signals import read_table, write_signals
from jilc.signals.channels import listed
from jilc.signals.reading import signals_in, table_options
from jilc.signals.table import at

app = typer.Typer(
    no_args_is_help=True, help="Estimate a frequency response, or see the plant that one gives."
)

_log = under("The log")
_INPUTS = "For several axes: the files are the paths from N inputs to the first output, then to the next."
_EXCITATION = (
    "For the open plant in closed loop: the injected signal's column. --input is then the whole input."
)


def show(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Frequency responses of one machine.")],
    *,
    inputs: Annotated[int | None, under("A frequency response")(metavar="N", help=_INPUTS)] = None,
    response: Response,
    reading: Reading,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Draw a frequency response beside the plant that jilc fits to it.

    It writes frf.png and frf.json, and exits with 1 if the fit is doubtful.
    """
    require_folder(out)
    if inputs is None:
        plant, data = measured_plant(files, **response, reading=reading)
    else:
        if len(files) % count("--inputs", inputs, 1):
            raise InputError(f"{len(files)} files do not make rows of {inputs}. Give one for each path.")
        plant, data = measured_grid(
            list(zip(*[iter(files)] * inputs, strict=True)), **response, reading=reading
        )
    channels = plant.channels
    responses = data.response.reshape(-1, len(data.hertz), *channels.counts)
    paths = {
        _suffix(channels, i, j): (plant.path(i, j), responses[..., i, j])
        for i, j in np.ndindex(channels.counts)
        if responses[..., i, j].any()
    }
    assert plant.origin is not None
    used = data.hertz[kept := (data.hertz > 0) & (data.hertz * plant.dt <= 0.5)]
    fits = {
        name: {
            "order": path.order,
            "delay": path.lag,
            "typical_miss": float(np.median(np.abs(path.response(used) / rows[:, kept] - 1), axis=1).min()),
            "alternatives": len(path.alternatives["poles"]) if path.alternatives else 0,
        }
        for name, (path, rows) in paths.items()
    }
    summary: dict[str, Any] = {"loop": plant.loop} | fits.get(
        "", {"paths": {name[1:]: fit for name, fit in fits.items()}}
    )
    drawings = {
        f"frf{name}.png": figure(functools.partial(draw_response, data.hertz, rows, path))
        for name, (path, rows) in paths.items()
    }
    summary = write_files(out, drawings, "frf.json", summary | {"warnings": plant.origin.warnings})

    def tell() -> None:
        for name, fit in fits.items():
            rows = [
                ("frequencies", f"{len(used)}, from {used.min():.4g} to {used.max():.4g} Hz"),
                ("poles", fit["order"]),
                ("delay in samples", fit["delay"]),
                ("typical miss", f"{fit['typical_miss']:.1%}"),
                ("alternatives", fit["alternatives"] or "none: give an uncertainty, or several responses"),
            ]
            table((f"Fit of the {plant.loop} loop", name[1:]), rows)
        say_files(summary)

    finish(as_json, summary, tell, ok=not plant.origin.warnings)


def _suffix(channels: Channels, output: int, input: int) -> str:
    return channels.which(f"-y{output + 1}-u{input + 1}")


def estimate(
    log: Annotated[Path, Argument(metavar="LOG", help="A signal file of an experiment, such as with noise.")],
    *,
    u: Annotated[str, _log("--input", "-u", help="The input's column, or several with commas.")] = "u",
    y: Annotated[str, _log("--output", "-y", help="The output's, likewise.")] = "y",
    excitation: Annotated[str | None, _log(help=_EXCITATION)] = None,
    dt: Annotated[float | None, _log(help="The sampling time in seconds. Default: from the file.")] = None,
    segment: Annotated[
        int | None, _log(help="The samples in each spectrum. Default: an eighth of the log.")
    ] = None,
    period: Annotated[int | None, _log(help="The samples in one period, if the excitation repeats.")] = None,
    reading: Reading,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Estimate a frequency response, and its uncertainty, from a log.

    It writes frf.csv, which serves as a PROBLEM or in a spec, and frf.png and frf.json. On several axes
    each path has its own files, such as frf-y1-u2.csv.
    """
    require_folder(out)
    opening, timing = table_options(reading)
    file = read_table(log, **opening)
    outputs, *inputs = ([at(i) for i in listed(names, file) or ()] for names in (y, u, excitation))
    read = signals_in(
        file, [*outputs, *inputs[0], *inputs[1]], dt=dt, may_end_early=[*inputs[0], *inputs[1]], **timing
    ).warned()
    if (dt := dt or read.dt) is None:
        raise InputError(f"{log} has no time column. Give the sampling time with --dt.")
    output: Any
    applied: Any
    values, size = iter(read.values), min(map(len, read.values))
    output, applied, injected = (
        np.column_stack([next(values)[:size] for _ in keys]) if keys else None for keys in (outputs, *inputs)
    )
    hertz, response, shares = estimate_frf(
        applied, output, dt, excitation=injected, segment=segment, period=period
    )  # type: ignore[arg-type]
    response, doubts = (np.reshape(x, (len(hertz), len(outputs), -1)) for x in (response, shares))  # type: ignore[arg-type]
    writers: dict[str, Any] = {}
    channels = Channels.of(response.shape[2], len(outputs))
    for i, j in np.ndindex(channels.counts):
        name, path = "frf" + _suffix(channels, i, j), response[:, i, j]
        columns = {
            "frequency [Hz]": hertz,
            "real": path.real,
            "imag": path.imag,
            "uncertainty": doubts[:, i, j],
        }
        writers[f"{name}.csv"] = functools.partial(write_signals, columns=columns)
        writers[f"{name}.png"] = figure(functools.partial(draw_response, hertz, path))
    typical = float(np.median(doubts.min(axis=2)))
    summary = {"dt": dt, "frequencies": len(hertz), "band": hertz[[0, -1]], "typical_uncertainty": typical}
    summary = write_files(out, writers, "frf.json", summary)

    def tell() -> None:
        band = f"from {hertz[0]:.4g} to {hertz[-1]:.4g} Hz"
        say(f"{len(hertz)} frequencies {band}, typically within {typical:.1%}.")
        if read.assumed and not read.doubtful:
            say(read.assumed)
        say_files(summary)

    finish(as_json, summary, tell, ok=True)


for _command in (show, estimate):
    add_command(app, _command)
