"""`jilc frf`: frequency responses."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument

from jilc.cli.groups import add_command, under
from jilc.cli.options import DEFAULT_OUT, Json, Out, Reading, Response, require_folder
from jilc.cli.report import figure, say_files, write_files
from jilc.cli.terminal import finish, say, table
from jilc.errors import InputError
from jilc.files.response_plant import measured_plant
from jilc.fitting.frequency_response import estimate_frf
from jilc.plots.frequency import draw_response
from jilc.signals import read_signals, write_signals

app = typer.Typer(
    no_args_is_help=True, help="Estimate a frequency response, or see the plant that one gives."
)

_log = under("The log")
_EXCITATION = (
    "For the open plant in closed loop: the injected signal's column. --input is then the whole input."
)


def show(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Frequency responses of one machine.")],
    *,
    response: Response,
    reading: Reading,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Draw a frequency response beside the plant that jilc fits to it.

    It writes frf.png and frf.json, and exits with 1 if the fit is doubtful.
    """
    require_folder(out)
    plant, data = measured_plant(files, **response, reading=reading)
    assert plant.origin is not None
    used = (data.hertz > 0) & (data.hertz * plant.dt <= 0.5)
    misses = np.abs(plant.response(data.hertz[used]) / data.response[:, used] - 1)
    summary: dict[str, Any] = {
        "loop": plant.loop,
        "order": plant.order,
        "delay": plant.lag,
        "typical_miss": float(np.median(misses, axis=1).min()),
        "alternatives": len(plant.alternatives["poles"]) if plant.alternatives else 0,
        "warnings": plant.origin.warnings,
    }
    drawing = figure(lambda: draw_response(data.hertz, data.response, plant))
    summary = write_files(out, {"frf.png": drawing}, "frf.json", summary)

    def tell() -> None:
        rows = [
            (
                "frequencies",
                f"{used.sum()}, from {data.hertz[used].min():.4g} to {data.hertz[used].max():.4g} Hz",
            ),
            ("poles", plant.order),
            ("delay in samples", plant.lag),
            ("typical miss", f"{summary['typical_miss']:.1%}"),
            ("alternatives", summary["alternatives"] or "none: give an uncertainty, or several responses"),
        ]
        table((f"Fit of the {plant.loop} loop", ""), rows)
        say_files(summary)

    finish(as_json, summary, tell, ok=not plant.origin.warnings)


def estimate(
    log: Annotated[Path, Argument(metavar="LOG", help="A signal file of an experiment, such as with noise.")],
    *,
    u: Annotated[str, _log("--input", "-u", help="The input's column.")] = "u",
    y: Annotated[str, _log("--output", "-y", help="The output's column.")] = "y",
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

    It writes frf.csv, which serves as a PROBLEM or in a spec, and frf.png and frf.json.
    """
    require_folder(out)
    inputs = [u, *([] if excitation is None else [excitation])]
    read = read_signals(log, [y, *inputs], dt=dt, may_end_early=inputs, **reading)
    if (dt := dt or read.dt) is None:
        raise InputError(f"{log} has no time column. Give the sampling time with --dt.")
    output, applied, *injected = read.values
    hertz, response, shares = estimate_frf(
        applied, output, dt, excitation=injected[0] if injected else None, segment=segment, period=period
    )
    columns: Any = {
        "frequency [Hz]": hertz,
        "real": response.real,
        "imag": response.imag,
        "uncertainty": shares,
    }
    writers = {
        "frf.csv": lambda path: write_signals(path, columns),
        "frf.png": figure(lambda: draw_response(hertz, response)),
    }
    typical = float(np.median(columns["uncertainty"]))
    summary = {"dt": dt, "frequencies": len(hertz), "band": hertz[[0, -1]], "typical_uncertainty": typical}
    summary = write_files(out, writers, "frf.json", summary)

    def tell() -> None:
        band = f"from {hertz[0]:.4g} to {hertz[-1]:.4g} Hz"
        say(f"{len(hertz)} frequencies {band}, typically within {typical:.1%}.")
        say_files(summary)

    finish(as_json, summary, tell, ok=True)


for _command in (show, estimate):
    add_command(app, _command)
