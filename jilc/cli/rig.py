"""`jilc rig`: run a learner on a machine, through files."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument

from jilc.cli import options
from jilc.cli.groups import Group, add_command, under
from jilc.cli.options import Column, FirstInput, InputLimits, Json, Reading, Rest, Weights, given, task
from jilc.cli.rig_export import export
from jilc.cli.rig_run import run
from jilc.cli.terminal import finish, number, progress_bar, say, table, warn
from jilc.errors import InputError
from jilc.files.learner_file import load_learner
from jilc.files.python_object import run_file
from jilc.learners.base import Learner
from jilc.learners.laws.auto import AutoILC
from jilc.learners.registry import law_named, required_fields
from jilc.learners.task import Axes
from jilc.plants.channels import Channels
from jilc.rigs.folder import EXTENSIONS, Folder, Layout
from jilc.rigs.log_file import read_log
from jilc.rigs.rig import Rig
from jilc.rigs.safeguards import GROWTH_LIMIT
from jilc.sizes import peaks

app = typer.Typer(
    no_args_is_help=True,
    help="Run a learner on a real machine, through files.\n\nCommands exit with 1 while the rig is stopped.",
)

Home = Annotated[Path, Argument(metavar="DIR", help="The rig's folder.")]
Model = Annotated[str | None, task(metavar="FILE.py:NAME", help="For NonlinearILC: the code of its model.")]

Functions = Annotated[
    Path | None, task(metavar="FILE.py", help="The code of your own law, or of BasisILC's functions.")
]
Reference = Annotated[Path, task(metavar="FILE", help="The output to follow, from t = 0.")]
_ROWS = 12
_GROWTH = (
    "Stop when a trial's RMS error exceeds this multiple of the first trial's. inf never stops on the error."
)
_APPLIED = "The column of the input that was really applied, or none. Default: u, if there is one."
_DELAY = "The dead time in samples, or one for each output. Default: the learner's."
_PROBE = "Learn with no model, by AutoILC: an RMS change of input that is safe to try, or one for each input."
_LEARNER = "A learner.json, such as `jilc tune` writes, or the name of a law that needs no tuning."
_CHANGES = "Fit how the output changed with the input, as under feedback. Default: the first trial decides."
_PERIODIC = "The machine never stops, and a trial is one period. The input joins up at the seam."
_SETTLE = "How many logs the learner sits out under each input. Default: the law's, 0 or 1."
_SHORT = "The trial was cut short, so the log may end early. It teaches the inputs before the cut."
_stop, _inputs, _log = under("Safety"), under("The input files"), under("The log")
_MARK = "Their decimal mark from now on. LabVIEW in many languages needs a comma, and reads 0.5 as 0."
_SAFETY = Group(
    max_step=Annotated[
        str | None, _stop(metavar="X", help="The largest change of the input from one trial to the next.")
    ],
    y_min=Annotated[str | None, _stop(metavar="X", help="Stop when the output falls below this.")],
    y_max=Annotated[
        str | None,
        _stop(metavar="X", help="Stop when the output passes this. Each may have a number for each channel."),
    ],
)
Bounds = Annotated[dict[str, Any], _SAFETY]


def start(
    home: Home,
    *,
    reference: Reference,
    probe: Annotated[str | None, task(metavar="X", help=_PROBE)] = None,
    learner: Annotated[str | None, task(metavar="FILE|LAW", help=_LEARNER)] = None,
    column: Column = None,
    weights: Weights = None,
    u0: FirstInput = None,
    plant: Model = None,
    functions: Functions = None,
    delay: Annotated[str | None, task(metavar="N", help=_DELAY)] = None,
    dt: Annotated[float | None, task(help="The sampling time in seconds. Default: the reference's.")] = None,
    periodic: Annotated[bool, task("--periodic", help=_PERIODIC)] = False,
    settle: Annotated[int | None, task(metavar="N", help=_SETTLE)] = None,
    clipping: InputLimits,
    rest: Rest = None,
    growth_limit: Annotated[float, _stop(help=_GROWTH)] = GROWTH_LIMIT,
    bounds: Bounds,
    extension: Annotated[str, _inputs("--format", help=f"Their format: {', '.join(EXTENSIONS)}.")] = "csv",
    header: Annotated[bool, _inputs(help="Whether they begin with a row of column names.")] = True,
    input_decimal: Annotated[str, _inputs(metavar="MARK", help=_MARK)] = ".",
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Make a rig in DIR, and write the first trial's input there."""
    run_file(functions)
    law = _learner(learner, probe, plant)
    # A learner that knows no axes takes several only if they are asked for.
    names = None if law.axes is None and "," in (column or "") else law._axes.channels.outputs
    wanted, counted, dt, units = options.wanted_output(
        reference, column, weights, names, dt, reading, timed=True
    )
    outputs = wanted[0].size
    channels = law.axes.channels if law.axes else Channels.of(law.implied_inputs(outputs) or outputs, outputs)
    law = law if delay is None else _with_delay(law, options.required_numbers("delay", delay, int), channels)
    first = options.first_input(u0, len(wanted) - 1, dt, reading, channels)
    limits = options.limits_from(None, clipping | given(rest=rest))
    guards: dict[str, Any] = _numbers(bounds) | {
        "growth_limit": growth_limit,
        "units": units if any(units) else None,
    }
    rig = Rig(
        law, wanted, first, limits=limits, dt=dt, weights=counted, periodic=periodic, settle=settle, **guards
    )
    rig._rehearse()
    with Folder.created(home, rig, Layout(extension, header, input_decimal)) as folder:
        _report(folder, as_json, lambda: say(f"Started. {_takes(rig)}"))


def _learner(name: str | None, probe: str | None, plant: str | None) -> Learner:
    if name is None and probe is None:
        raise InputError("Give --probe X to learn with no model, or --learner FILE for a tuned learner.")
    given = {} if probe is None else {"probe": options.required_numbers("probe", probe)}
    if name is not None and options.names_a_file(name):
        stored = load_learner(name, options.own_plant(plant))
        return stored.replace(**given) if given else stored
    law, filtered = law_named(name or AutoILC.__name__)
    if given and "probe" not in (field.name for field in dataclasses.fields(law)):
        raise InputError(f"{law.__name__} has no probe. Leave out --probe, or --learner.")
    missing = [field for field in required_fields(law) if field not in given] + ["cutoff"] * filtered
    if missing == ["probe"]:
        raise InputError(f"{law.__name__} needs --probe X: an RMS change of input that is safe to try.")
    if missing:
        raise InputError(
            f"{name} needs a value for {', '.join(missing)}. Have `jilc tune --learner {name}` write a "
            "learner.json, or give --probe X in place of --learner, to learn with no model."
        )
    return law(**given)


def _numbers(bounds: dict[str, str]) -> dict[str, Any]:
    return {name: options.required_numbers(name, text) for name, text in bounds.items()}


def _with_delay(law: Learner, delay: Any, channels: Channels) -> Learner:
    if not isinstance(delay, list):
        return law.replace(delay=delay)
    axes = law.axes or Axes(channels.inputs, channels.outputs)
    return law.replace(delay=min(delay), axes=axes.replace(delays=[late - min(delay) for late in delay]))


def _takes(rig: Rig) -> str:
    steps, each = (
        len(rig.reference) - 1,
        rig.channels.which(f", for each of {', '.join(rig.channels.inputs)}"),
    )
    return f"Each trial takes {steps} inputs, u(0..{steps - 1}){each}."


def move(
    home: Home,
    *,
    reference: Reference,
    column: Column = None,
    weights: Weights = None,
    u0: FirstInput = None,
    plant: Model = None,
    functions: Functions = None,
    accept: Annotated[
        bool, task("--accept", help="Take a reference whose header names another unit.")
    ] = False,
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Change the reference. The trials stay on file, and the learner keeps what still holds."""
    run_file(functions)
    with Folder.opened(home, options.own_plant(plant)) as folder:
        rig = folder.rig
        if rig.stopped:
            warn("The reference was not changed.")
            _report(folder, as_json)
        wanted, counted, _, units = options.wanted_output(
            reference, column, weights, rig.channels.outputs, rig.dt, reading
        )
        rig.change_reference(
            wanted,
            options.first_input(u0, len(wanted) - 1, rig.dt, reading, rig.channels),
            weights=counted,
            units=units,
            accept=accept,
        )
        folder.commit()
        _report(folder, as_json, lambda: say(f"The reference has changed. {_takes(rig)}"))


def tell(
    home: Home,
    log: Annotated[Path, Argument(metavar="LOG", help="A file with the measured output, from t = 0 or 1.")],
    *,
    y: Annotated[
        str | None,
        _log(
            "--output", "-y", help="The output's column, or several with commas. Default: y, or their names."
        ),
    ] = None,
    u: Annotated[str | None, _log("--input", "-u", help=_APPLIED)] = None,
    repeat: Annotated[bool, _log("--repeat", help="Accept a log that equals an earlier one.")] = False,
    accept: Annotated[bool, _log("--accept", help="Take a suspect log all the same.")] = False,
    short: Annotated[bool, _log("--short", help=_SHORT)] = False,
    plant: Model = None,
    functions: Functions = None,
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Hand in a trial's log, and get the next input."""
    run_file(functions)
    with Folder.opened(home, options.own_plant(plant)) as folder:
        rig = folder.rig
        if rig.stopped:
            warn(f"{log} was not taken in.")
            _report(folder, as_json)
        found = read_log(log, rig.channels, len(rig.reference) - 1, rig.dt, y, u, short, **reading)
        rig.tell(
            found.y,
            found.u,
            repeat=repeat,
            note=log.name,
            short=found.steps,
            accept=accept,
            units=found.units,
        )
        folder.commit()
        last, trials = rig.trials[-1], rig._journal.current
        source = "" if found.u is None else " The applied input was read from the log."
        cut = f", cut short at t = {last.length}" if last.length else ""
        text = (
            f"Trial {len(rig.trials) - 1}{cut}: RMS error {number(last.rms_error)}, from "
            f"{number(trials[0].rms_error)} at first."
        )
        own = dict(zip(rig.channels.outputs, rig._journal.sizes(last)[2].tolist(), strict=True))
        each = rig.channels.which("".join(f"\n  {name}: {number(error)}" for name, error in own.items()))
        _report(folder, as_json, lambda: say(text + source + each), {"rms_by_output": own})


def ask(
    home: Home,
    input_decimal: Annotated[str | None, _inputs(metavar="MARK", help=_MARK)] = None,
    as_json: Json = False,
) -> None:
    """Write the next input again. It leaves the trials as they are."""
    with Folder.opened(home) as folder:
        if input_decimal is not None:
            folder.lay_out(folder.layout._replace(decimal=input_decimal))
        folder.hand_out()
        _report(folder, as_json)


def status(home: Home, as_json: Json = False) -> None:
    """Show the trials, and draw status.png."""
    from jilc.plots.canvas import save_figure

    with Folder.opened(home) as folder:
        figure: Path | None = folder.path / "status.png"
        try:
            save_figure(folder.path / "status.png", folder.rig.plot()[0])
        except InputError as error:
            warn(f"warning: {error}")
            figure = None
        _report(folder, as_json, lambda: _show_trials(folder.rig, figure), figure=figure)


def fit(
    home: Home,
    model: Annotated[str, task(help="Its kind: linear, polynomial, nonlinear, mass or auto.")] = "auto",
    changes: Annotated[bool | None, task("--changes/--whole", help=_CHANGES)] = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Fit a model to the trials, to tune another learner on. It writes what `jilc fit` does."""
    from jilc.cli.fit import hand_over

    options.require_folder(out)
    with Folder.opened(home) as folder:
        rig = folder.rig
    with progress_bar() as progress:
        result = rig.fit(changes=changes, model=model, progress=progress)
    hand_over(result, list(rig.channels.outputs), out, as_json)


def undo(home: Home, as_json: Json = False) -> None:
    """Take back the last trial. It stays on file, and its input is the next one again."""
    with Folder.opened(home) as folder:
        folder.rig.undo()
        folder.commit()
        _report(folder, as_json, lambda: say(f"Trial {len(folder.rig.trials)} is undone."))


def resume(
    home: Home,
    *,
    growth_limit: Annotated[float | None, _stop(help=_GROWTH)] = None,
    bounds: Bounds,
    as_json: Json = False,
) -> None:
    """Go on after a stop, and change any of the guards. The last trial must meet the growth limit."""
    with Folder.opened(home) as folder:
        limit = folder.rig.summary()["growth_limit"] if growth_limit is None else growth_limit
        folder.rig.resume(limit, **_numbers(bounds))
        folder.commit()
        _report(folder, as_json)


def _report(
    folder: Folder,
    as_json: bool,
    first: Callable[[], None] | None = None,
    found: dict[str, Any] | None = None,
    **more: Any,
) -> None:
    rig, stale = folder.rig, folder.tidy()
    for message in stale.values():
        warn(f"warning: {message}")
    paths = {"input": folder.next_input, "best_input": folder.best_input} | more
    files = {
        name: str(path) if path and path.exists() and path not in stale else None
        for name, path in paths.items()
    }
    summary = rig.summary() | (found or {}) | {"files": files}

    def show() -> None:
        if first is not None:
            first()
        if rig.stopped:
            say(f"STOPPED. {rig.stopped} There is no next input.")
            where = files["best_input"] or "its file is out of date"
            say(f"The best input so far is that of trial {summary['best_trial']}: {where}")
            say("If the trial was faulty, use `jilc rig undo`. To go on anyway, use `jilc rig resume`.")
        else:
            say(
                f"The input for trial {len(rig.trials)} is in {folder.next_input}\n"
                f"It peaks at {_peaks(rig.ask())}."
            )
            if rig.outlook is not None:
                say(str(rig.outlook))

    finish(as_json, summary, show, ok=not rig.stopped)


def _peaks(u: np.ndarray) -> str:
    return ", ".join(map(number, peaks(u)))


def _remarks(rig: Rig, k: int, best: int | None) -> str:
    trial = rig.trials[k]
    changed = trial.move != (rig.trials[k - 1].move if k else 0)
    return ", ".join(
        ["new reference"] * changed
        + [f"cut at t = {trial.length}"] * bool(trial.length)
        + ["best"] * (k == best)
    )


def _show_trials(rig: Rig, figure: Path | None) -> None:
    summary, count = rig.summary(), len(rig.trials)
    best = summary["best_trial"]
    rows = [
        (
            k,
            number(trial.rms_error),
            number(trial.max_error),
            _peaks(trial.u),
            trial.note,
            _remarks(rig, k, best),
        )
        for k, trial in enumerate(rig.trials)
        if k in (0, best) or k >= count - _ROWS
    ]
    if rows:
        table(("trial", "RMS error", "largest error", "peak input", "log", ""), rows)
        say()
    limit = summary["growth_limit"]
    stops = [f"at {limit:g} times the first RMS error", "if that error climbs back"] * math.isfinite(limit)
    for name, side in (("y_min", "below"), ("y_max", "above")):
        stops += [f"at an output {side} {', '.join(map(number, summary[name]))}"] if summary[name] else []
    stop = f"It stops {', or '.join(stops)}." if stops else "It never stops."
    say(f"{count} trial(s), and {summary['undone']} undone. {stop}")
    for surprise in rig.surprises:
        say(surprise)
    if figure is not None:
        say(f"Wrote {figure}")


for _command in (start, tell, run, move, ask, status, undo, resume, fit, export):
    add_command(app, _command)
