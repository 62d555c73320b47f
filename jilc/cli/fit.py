"""`jilc fit`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Exit

from jilc.atomic import write_atomically
from jilc.cli.groups import under
from jilc.cli.options import (
    DEFAULT_OUT,
    Json,
    Out,
    Reading,
    Seed,
    given,
    own_plant,
    require_folder,
    required_numbers,
)
from jilc.cli.terminal import finish, number, progress_bar, say, table, warn
from jilc.errors import InputError
from jilc.files.documents import to_json
from jilc.files.fit_file import save_fit
from jilc.files.python_object import load_object
from jilc.fitting.data.log_files import LogReader, Wanted
from jilc.fitting.data.records import channels_of
from jilc.fitting.fit import fit
from jilc.fitting.patience import INTERRUPTED, OUT_OF_TIME
from jilc.fitting.result import Fit
from jilc.fitting.validation.diagnosis import percent
from jilc.plants.channels import Channels
from jilc.simulation.feedback import Feedback

_logs, _model, _check = under("The logs"), under("The model"), under("Checking the model")
_loop = under("A log in closed loop")
_INPUT_FILE = "The file with the input, if it is not in the log. Give one for each log."
_WINDOW = (
    "Use only this part, in seconds from the first sample (in samples without dt). Either end may be empty."
)
_SAME_ROW = "Whether the output responds in the row of its input. Default: the data decide."
_FEEDBACK = "The controller that ran: the gains KP,KI,KD, or a jilc.Feedback as FILE.py:NAME."
_FEEDFORWARD = (
    "The input's column is only what was added to the controller's action. If nothing was: -u none."
)
_KINDS = {"own": "your own plant", "mass": "a mass with friction"}
_DRIFT = "Whether to look for a slow drift of each output, and take it out."
_TIME_LIMIT = "End the search after so many seconds, with its best model. Default: 120 for each output."
_INTERRUPTED = 130


def command(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Signal files, each the log of one run.")],
    *,
    u: Annotated[
        str | None,
        _logs("--input", "-u", help="The input's column, or several with commas. Default: u, or u1,u2,..."),
    ] = None,
    y: Annotated[
        str | None, _logs("--output", "-y", help="The output's, likewise. Default: y, or y1,y2,...")
    ] = None,
    dt: Annotated[float | None, _logs(help="The sampling time in seconds. Default: from the files.")] = None,
    input_file: Annotated[list[Path] | None, _logs(metavar="FILE", help=_INPUT_FILE)] = None,
    window: Annotated[str | None, _logs(metavar="START:END", help=_WINDOW)] = None,
    decimate: Annotated[int, _logs(metavar="N", help="Filter, and fit at a rate that is N times lower.")] = 1,
    same_row: Annotated[bool | None, _logs("--same-row/--no-same-row", help=_SAME_ROW)] = None,
    drift: Annotated[bool, _logs("--drift/--no-drift", help=_DRIFT)] = True,
    feedback: Annotated[str | None, _loop(help=_FEEDBACK)] = None,
    reference: Annotated[str | None, _loop(help="The reference's column or file. Default: r or ref.")] = None,
    feedforward: Annotated[bool, _loop("--feedforward", help=_FEEDFORWARD)] = False,
    model: Annotated[
        str | None, _model(help="Its kind: linear, polynomial, nonlinear, mass or auto (the default).")
    ] = None,
    order: Annotated[int | None, _model(help="How many states it has. Default: found from the data.")] = None,
    delay: Annotated[
        str | None, _model(metavar="N", help="Its dead time in samples, or each input's. Default: found too.")
    ] = None,
    plant: Annotated[str | None, _model(metavar="FILE.py:NAME", help="Fit your own plant instead.")] = None,
    free: Annotated[str | None, _model(help="Which of its params to fit, with commas. Default: all.")] = None,
    time_limit: Annotated[float | None, _model(metavar="SECONDS", help=_TIME_LIMIT)] = None,
    hold_out: Annotated[float | None, _check(help="The share of data held back. Default: 0.25.")] = None,
    validation: Annotated[list[Path] | None, _check(metavar="LOG", help="Check on this log instead.")] = None,
    validation_input: Annotated[str | None, _check(help="The column of the input to check on.")] = None,
    validation_output: Annotated[str | None, _check(help="The column of the output to check on.")] = None,
    force: Annotated[bool, _check("--force", help="Save even a model that runs away on its data.")] = False,
    reading: Reading,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Fit a model of the plant to logged data, so that a learner can be tuned on it.

    It writes plant.json, fit.json and fit.png, and exits with 1 if the fit is poor. Ctrl-C ends the search,
    writes the best model so far, and exits with 130.
    """
    separate = bool(validation or validation_input or validation_output)
    if model is not None and plant is not None:
        raise InputError("--model chooses a general model and --plant your own. Give one of them.")
    if separate and hold_out is not None:
        raise InputError("--hold-out and the --validation options both choose what to check on. Give one.")
    if not validation and bool(validation_input) != bool(validation_output):
        raise InputError("Give both --validation-input and --validation-output, or a file with --validation.")
    if feedback is None and (reference or feedforward):
        raise InputError(
            "--reference and --feedforward describe a closed loop. Give its controller with --feedback."
        )
    require_folder(out)
    own, edges = own_plant(plant), _window(window)
    reader = LogReader(own.dt / max(decimate, 1) if own and own.dt and dt is None else dt, **reading)
    wanted = Wanted(u, y, reference, feedback is not None)
    records = reader.records(logs, wanted, input_file or ())
    titles = [name or "output" for name in reader.names["output"]]
    check: Any = 0.25 if hold_out is None else hold_out
    if separate:
        check = reader.records(
            validation or logs, wanted._replace(u=validation_input or u, y=validation_output or y)
        )
        if any(np.array_equal(one.y, other.y) for one in check for other in records):
            raise InputError("A validation record is among the fitted ones. Check on other data.")
    names = None if free is None else [part.strip() for part in free.split(",")]
    with progress_bar() as progress:
        options = given(
            order=order,
            delay=delay and required_numbers("delay", delay, int),
            dt=reader.dt,
            free=names,
            seed=seed,
        )
        options |= given(
            window=edges, decimate=decimate, same_row=same_row, drift=drift, time_limit=time_limit
        )
        if feedback is not None:
            options |= {"feedback": _controller(feedback, reader.dt), "reference": reader.references}
            options["feedforward"] = feedforward or u == "none"
        if channels_of(records[0]).several and own is None:
            with contextlib.suppress(InputError):  # Columns need not have names that channels can take.
                named = Channels.of(
                    reader.names.get("input") or records[0].u.shape[1], reader.names["output"]
                )
                options |= {"inputs": named.inputs, "outputs": named.outputs}
        result = fit(records, own or model or "auto", validation=check, progress=progress, **options)
    hand_over(result, titles, out, as_json, force, reader.assumed)


def hand_over(
    result: Fit, titles: list[str], out: Path, as_json: bool, force: bool | None = None, assumed: str = ""
) -> None:
    """Write a fit's files, and report on it. `force` is None for a command that has no --force."""
    from jilc.plots.canvas import save_figure
    from jilc.plots.fit import fit_figure

    files = {"plant": out / "plant.json", "summary": out / "fit.json", "figure": out / "fit.png"}
    if withheld := result.runs_away and not force:
        # An earlier model must not pass for this fit's, and its own summary stays with it.
        files = {key: path.with_stem("runaway") for key, path in files.items() if key != "plant"}
    else:
        save_fit(files["plant"], result, force=True)
    summary = result.summary() | {"files": {key: str(path) for key, path in files.items()}}
    write_atomically(files["summary"], to_json(summary))
    save_figure(files["figure"], fit_figure(result._findings, titles))
    for message in result.warnings:
        if not message.startswith((INTERRUPTED, OUT_OF_TIME)):  # `fit` has said those.
            warn(f"warning: {message}")
    if withheld:
        remedy = "" if force is None else " To save it anyway, add --force."
        warn(f"The model runs away, so {out / 'plant.json'} was not written.{remedy}")
    finish(as_json, summary, lambda: _show(summary, assumed), ok=result.interrupted or not result.poor)
    if result.interrupted:
        raise Exit(_INTERRUPTED)


def _window(text: str | None) -> tuple[float | None, float | None] | None:
    if text is None:
        return None
    try:
        start, end = (float(edge) if edge.strip() else None for edge in text.split(":"))
    except ValueError:
        raise InputError(f"--window must be START:END, such as 2:10.5 or 2: or :10, not {text!r}.") from None
    return start, end


def _controller(text: str, dt: float | None) -> Feedback:
    if ".py" in text:
        return load_object(text, (Feedback,))
    try:
        kp, ki, kd = (float(gain) for gain in text.split(","))
    except ValueError:
        raise InputError(
            f"--feedback must be three gains, such as 2,0.5,0, or FILE.py:NAME, not {text!r}."
        ) from None
    if dt is None and (ki or kd):
        raise InputError("The gains KI and KD need the sampling time. Give it with --dt.")
    return Feedback.pid(kp, ki, kd, dt=dt) if dt else Feedback(kp)


def _show(summary: dict[str, Any], assumed: str) -> None:
    size, loop = len(summary["outputs"]), summary["closed_loop"]

    def each(values: Any) -> list[Any]:
        return np.broadcast_to(np.array(values, object), size).tolist()

    kinds = zip(*(each(summary[key]) for key in ("output_model", "order", "time_varying")), strict=True)
    models = [
        _KINDS.get(kind, f"{kind}, order {order}") + ", varying over the trial" * bool(varying)
        for kind, order, varying in kinds
    ]
    gains = [f"{number(x['typical'])} ± {percent(x['doubt'])}" for x in each(summary["input_gain"])]
    names, delays, noise = summary["outputs"], each(summary["delay"]), summary["noise"]
    fitted, held_out, levels = (
        map(number, each(x)) for x in (summary["rmse"], summary["validation_rmse"], noise["w"])
    )
    shares = ["-" if x is None else f"{number(100 * x)}%" for x in each(summary["validation_relative"])]
    whole = "tracking error" if loop else "output's std"
    errors = ("RMSE on fitted data" + ", in closed loop" * loop, "RMSE on held-out data")
    if size == 1:
        checked = f"{next(held_out)}, or {shares[0]} of the {whole}"
        titles = ("model", "delay in samples", "input gain", *errors, "noise")
        cells = (*models, *delays, *gains, *fitted, "nothing was held out" if shares == ["-"] else checked)
        noisy = f"{next(levels)}, with a correlation of {noise['colour']:.2f}"
        table(("Output", *names), list(zip(titles, (*cells, noisy), strict=True)))
    else:
        each_model = zip(names, models, delays, gains, strict=True)
        table(("Output", "model", "delay in samples", "input gain"), list(each_model))
        say()
        each_error = zip(names, fitted, held_out, shares, levels, strict=True)
        table(("Output", *errors, f"as a share of the {whole}", "noise"), list(each_error))
    say()
    rows = [
        ("inputs", ", ".join(summary["inputs"])),
        ("sampling time", "not known" if summary["dt"] is None else f"{summary['dt']:g} s"),
        *[("correlation of the noise", f"{noise['colour']:.2f}")] * (size > 1),
        ("samples", f"{summary['samples']:,}"),
        ("plausible models", summary["models"] or "one: the fit is exact"),
    ]
    for name, entry in summary.get("parameters", {}).items():
        pairs = zip(np.ravel(entry["value"]), np.ravel(entry["std"]), strict=True)
        rows.append(
            (name, ", ".join("-" if value is None else f"{value:.5g} ± {std:.2g}" for value, std in pairs))
        )
    table(("Fit", ""), rows)
    if assumed:
        say(f"\n{assumed}")
    say(f"\nWrote {', '.join(summary['files'].values())}")
