"""`jilc rig`: run a learner on a machine, through files."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument

from jilc.cli import options
from jilc.cli.groups import add_command, under
from jilc.cli.options import Column, FirstInput, InputLimits, Json, Reading, Rest, given, task
from jilc.cli.terminal import finish, number, say, table, warn
from jilc.errors import InputError
from jilc.files.learner_file import load_learner
from jilc.rigs.folder import EXTENSIONS, Folder, Layout
from jilc.rigs.guards import GROWTH_LIMIT
from jilc.rigs.log_file import read_log
from jilc.rigs.rig import Rig
from jilc.signals import read_signals

app = typer.Typer(
    no_args_is_help=True,
    help="Run a learner on a real machine, through files.\n\nCommands exit with 1 while the rig is stopped.",
)

Home = Annotated[Path, Argument(metavar="DIR", help="The rig's folder.")]
Model = Annotated[str | None, task(metavar="FILE.py:NAME", help="For NonlinearILC: the code of its model.")]

_RISE = 10
_ROWS = 12
_GROWTH = "Stop when a trial's RMS error exceeds this multiple of the first trial's."
_APPLIED = "The column of the input that was really applied, or none. Default: u, if there is one."
_stop, _inputs, _log = under("Safety"), under("The input files"), under("The log")
_MARK = "Their decimal mark from now on. LabVIEW in many languages needs a comma, and reads 0.5 as 0."


def start(
    home: Home,
    *,
    learner: Annotated[Path, task(metavar="FILE", help="A learner.json, such as `jilc tune` writes.")],
    reference: Annotated[Path, task(metavar="FILE", help="The output to follow, from t = 0.")],
    column: Column = None,
    u0: FirstInput = None,
    plant: Model = None,
    delay: Annotated[int | None, task(help="The dead time in samples. Default: the learner's.")] = None,
    dt: Annotated[float | None, task(help="The sampling time in seconds. Default: the reference's.")] = None,
    clipping: InputLimits,
    rest: Rest = None,
    growth_limit: Annotated[float, _stop(help=_GROWTH)] = GROWTH_LIMIT,
    extension: Annotated[str, _inputs("--format", help=f"Their format: {', '.join(EXTENSIONS)}.")] = "csv",
    header: Annotated[bool, _inputs(help="Whether they begin with a row of column names.")] = True,
    input_decimal: Annotated[str, _inputs(metavar="MARK", help=_MARK)] = ".",
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Make a rig in DIR, and write the first trial's input there."""
    law, wanted = (
        load_learner(learner, options.own_plant(plant)),
        read_signals(reference, [column], dt=dt, **reading),
    )
    dt = dt or wanted.dt
    law = law if delay is None else law.replace(delay=delay)
    first = options.first_input(u0, len(wanted.values[0]) - 1, dt, reading)
    limits = options.limits_from(None, clipping | given(rest=rest))
    rig = Rig(law, wanted.values[0], first, limits=limits, growth_limit=growth_limit, dt=dt)
    rig._rehearse()
    with Folder.created(home, rig, Layout(extension, header, input_decimal)) as folder:
        steps = len(rig.reference) - 1
        _report(folder, as_json, lambda: say(f"Started. Each trial takes {steps} inputs, u(0..{steps - 1})."))


def tell(
    home: Home,
    log: Annotated[Path, Argument(metavar="LOG", help="A file with the measured output, from t = 0 or 1.")],
    *,
    y: Annotated[str | None, _log("--output", "-y", help="The column of the output. Default: y.")] = None,
    u: Annotated[str | None, _log("--input", "-u", help=_APPLIED)] = None,
    repeat: Annotated[bool, _log("--repeat", help="Accept a log that equals an earlier one.")] = False,
    plant: Model = None,
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Hand in a trial's log, and get the next input."""
    with Folder.opened(home, options.own_plant(plant)) as folder:
        rig = folder.rig
        if rig.stopped:
            warn(f"{log} was not taken in.")
            _report(folder, as_json)
        output, applied = read_log(log, rig, y, u, **reading)
        rig.tell(output, applied, repeat=repeat, note=log.name)
        folder.commit()
        errors = rig.rms_error
        if errors[-1] > _RISE * max(errors.min(), 1e-6 * errors[0]) and not rig.stopped:
            warn(f"warning: the error is over {_RISE} times the best so far. See `jilc rig status`.")
        source = "" if applied is None else " The applied input was read from the log."
        text = f"Trial {len(errors) - 1}: RMS error {number(errors[-1])}, from {number(errors[0])} at first."
        _report(folder, as_json, lambda: say(text + source))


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


def undo(home: Home, as_json: Json = False) -> None:
    """Take back the last trial. It stays on file, and its input is the next one again."""
    with Folder.opened(home) as folder:
        folder.rig.undo()
        folder.commit()
        _report(folder, as_json, lambda: say(f"Trial {len(folder.rig.trials)} is undone."))


def resume(home: Home, growth_limit: Annotated[float, _stop(help=_GROWTH)], as_json: Json = False) -> None:
    """Go on after a stop, under a higher growth limit."""
    with Folder.opened(home) as folder:
        folder.rig.resume(growth_limit)
        folder.commit()
        _report(folder, as_json)


def _report(folder: Folder, as_json: bool, first: Callable[[], None] | None = None, **more: Any) -> None:
    rig, stale = folder.rig, folder.tidy()
    for message in stale.values():
        warn(f"warning: {message}")
    paths = {"input": folder.next_input, "best_input": folder.best_input} | more
    files = {
        name: str(path) if path and path.exists() and path not in stale else None
        for name, path in paths.items()
    }
    summary = rig.summary() | {"files": files}

    def show() -> None:
        if first is not None:
            first()
        if rig.stopped:
            say(f"STOPPED. {rig.stopped} There is no next input.")
            where = files["best_input"] or "its file is out of date"
            say(f"The best input so far is that of trial {summary['best_trial']}: {where}")
            say("If the trial was faulty, use `jilc rig undo`. To go on anyway, use `jilc rig resume`.")
        else:
            say(f"The input for trial {len(rig.trials)} is in {folder.next_input}")

    finish(as_json, summary, show, ok=not rig.stopped)


def _show_trials(rig: Rig, figure: Path | None) -> None:
    summary, count = rig.summary(), len(rig.trials)
    best = summary["best_trial"]
    rows = [
        (k, number(trial.rms_error), number(trial.max_error), trial.note, "best" * (k == best))
        for k, trial in enumerate(rig.trials)
        if k in (0, best) or k >= count - _ROWS
    ]
    if rows:
        table(("trial", "RMS error", "largest error", "log", ""), rows)
        say()
    limit = summary["growth_limit"]
    stop = f"It stops at {limit:g} times the first RMS error." if math.isfinite(limit) else "It never stops."
    say(f"{count} trial(s), and {summary['undone']} undone. {stop}")
    if figure is not None:
        say(f"Wrote {figure}")


for _command in (start, tell, ask, status, undo, resume):
    add_command(app, _command)
