"""`jilc rig`: run a learner on a machine, through files."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jilc.cli.options import Decimal, Encoding, Json, Rate, Time, UMax, UMin, first_input, limits_from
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
    help="Run a learner on a machine, through files. Each command exits with 1 while the rig is stopped.",
)

Home = Annotated[Path, Argument(metavar="DIR", help="The rig's folder.")]

_RISE = 10
_ROWS = 12


@app.command()
def start(
    home: Home,
    learner: Annotated[Path, Option(metavar="FILE", help="A learner.json, such as `jilc tune` writes.")],
    reference: Annotated[Path, Option(metavar="FILE", help="The wanted output, y_d(0..T).")],
    column: Annotated[str | None, Option(help="The reference's column, if there are several.")] = None,
    u0: Annotated[str | None, Option(help="The first input: a number or a file. Default: 0.")] = None,
    u_min: UMin = None,
    u_max: UMax = None,
    rate: Rate = None,
    rest: Annotated[float | None, Option(help="The input before each trial, for --rate. Default: 0.")] = None,
    growth_limit: Annotated[float, Option(help="Stop at this multiple of the first error.")] = GROWTH_LIMIT,
    delay: Annotated[int | None, Option(help="The dead time in samples. Default: the learner's.")] = None,
    dt: Annotated[float | None, Option(help="The sampling time in s. Default: the reference's.")] = None,
    extension: Annotated[str, Option("--format", help=f"Of the inputs: {', '.join(EXTENSIONS)}.")] = "csv",
    header: Annotated[bool, Option(help="Whether the input files have a header.")] = True,
    time: Time = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    as_json: Json = False,
) -> None:
    """Make a rig in DIR, and write its first input there."""
    law, reading = load_learner(learner), {"decimal": decimal, "encoding": encoding}
    wanted = read_signals(reference, [column], time=time, dt=dt, decimal=decimal, encoding=encoding)
    dt = dt or wanted.dt
    rig = Rig(
        law if delay is None else law.replace(delay=delay),
        wanted.values[0],
        first_input(u0, len(wanted.values[0]) - 1, dt=dt, **reading),
        limits=limits_from(None, u_min=u_min, u_max=u_max, rate=rate, rest=rest),
        growth_limit=growth_limit,
        dt=dt,
    )
    with Folder.created(home, rig, Layout(extension, header)) as folder:
        steps = len(rig.reference) - 1
        _report(folder, as_json, lambda: say(f"Started. Each trial takes {steps} inputs, u(0..{steps - 1})."))


@app.command()
def tell(
    home: Home,
    log: Annotated[Path, Argument(metavar="LOG", help="The trial's log: y(0..T) or y(1..T).")],
    y: Annotated[str | None, Option("--output", "-y", help="Its output's column. Default: y.")] = None,
    u: Annotated[
        str | None, Option("--input", "-u", help="Its applied input's column, or 'none'. Default: u, if any.")
    ] = None,
    repeat: Annotated[bool, Option("--repeat", help="Accept a log that equals an earlier one.")] = False,
    time: Time = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    as_json: Json = False,
) -> None:
    """Hand in a trial's log, and get the next input."""
    with Folder.opened(home) as folder:
        rig = folder.rig
        if rig.stopped:
            warn(f"{log} was not taken in.")
            _report(folder, as_json)
        output, applied = read_log(log, rig, y, u, time=time, decimal=decimal, encoding=encoding)
        rig.tell(output, applied, repeat=repeat, note=log.name)
        folder.commit()
        errors = rig.rms_error
        if errors[-1] > _RISE * max(errors.min(), 1e-6 * errors[0]) and not rig.stopped:
            warn(f"warning: the error is over {_RISE} times the best so far. See `jilc rig status`.")
        source = "" if applied is None else " The applied input was read from the log."
        text = f"Trial {len(errors) - 1}: RMS error {number(errors[-1])}, from {number(errors[0])} at first."
        _report(folder, as_json, lambda: say(text + source))


@app.command()
def ask(home: Home, as_json: Json = False) -> None:
    """Write the next input again. It changes nothing else."""
    with Folder.opened(home) as folder:
        folder.hand_out()
        _report(folder, as_json)


@app.command()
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


@app.command()
def undo(home: Home, as_json: Json = False) -> None:
    """Take back the last trial. It stays on file, and its input is the next one again."""
    with Folder.opened(home) as folder:
        folder.rig.undo()
        folder.commit()
        _report(folder, as_json, lambda: say(f"Trial {len(folder.rig.trials)} is undone."))


@app.command()
def resume(
    home: Home,
    growth_limit: Annotated[float, Option(help="The new limit, as a multiple of the first error.")],
    as_json: Json = False,
) -> None:
    """Go on after a stop, under a higher growth limit."""
    with Folder.opened(home) as folder:
        folder.rig.resume(growth_limit)
        folder.commit()
        _report(folder, as_json)


def _report(folder: Folder, as_json: bool, first: Callable[[], None] | None = None, **more: Any) -> None:
    rig = folder.rig
    paths = {"input": folder.next_input, "best_input": folder.best_input} | more
    files = {name: str(path) if path and path.exists() else None for name, path in paths.items()}
    summary = rig.summary() | {"files": files}

    def show() -> None:
        if first is not None:
            first()
        if rig.stopped:
            say(f"STOPPED. {rig.stopped} There is no next input.")
            say(f"The best input so far is that of trial {summary['best_trial']}: {folder.best_input}")
            say("If the trial was faulty, use `jilc rig undo`. To go on anyway, use `jilc rig resume`.")
        else:
            say(f"The input for trial {len(rig.trials)} is in {folder.next_input}")

    finish(as_json, summary, show, ok=not rig.stopped)


def _show_trials(rig: Rig, figure: Path | None) -> None:
    summary, count = rig.summary(), len(rig.trials)
    rows = [
        (
            k,
            number(trial.rms_error),
            number(trial.max_error),
            trial.note,
            "best" * (k == summary["best_trial"]),
        )
        for k, trial in enumerate(rig.trials)
        if k in (0, summary["best_trial"]) or k >= count - _ROWS
    ]
    if rows:
        table(("trial", "RMS error", "largest error", "log", ""), rows)
        say()
    limit = summary["growth_limit"]
    stop = f"It stops at {limit:g} times the first RMS error." if math.isfinite(limit) else "It never stops."
    say(f"{count} trial(s), and {summary['undone']} undone. {stop}")
    if figure is not None:
        say(f"Wrote {figure}")
