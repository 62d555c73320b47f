"""`jilc rig run`."""

from pathlib import Path
from typing import Annotated

import typer

from jilc.cli import options
from jilc.cli.groups import under
from jilc.cli.machine import MachineOptions, named_machine
from jilc.cli.options import Json, Reading, task
from jilc.cli.terminal import finish, progress_bar, say, warn
from jilc.files.locking import locked
from jilc.files.python_object import run_file
from jilc.machines.base import MachineError
from jilc.rigs.bench import Bench, beside
from jilc.rigs.ending import Ending, Goal
from jilc.rigs.folder import Folder
from jilc.rigs.rig_file import NAME
from jilc.rigs.unattended import run_trials

_end = under("When to end")
_TRIALS = "End once the rig has so many trials on its reference, with those that it had before."
_AGAIN = "No trial is lost, and the same command goes on."
_INTERRUPTED = 130


def run(
    home: Annotated[Path, typer.Argument(metavar="DIR", help="The rig's folder.")],
    *,
    machine: MachineOptions,
    trials: Annotated[int, _end(metavar="N", help=_TRIALS)] = 50,
    tolerance: Annotated[float | None, _end(metavar="X", help="End at this RMS error.")] = None,
    settle: Annotated[
        bool, _end(help="End when more trials are not worth it, as at the noise floor.")
    ] = True,
    plant: Annotated[
        str | None, task(metavar="FILE.py:NAME", help="For NonlinearILC: the code of its model.")
    ] = None,
    functions: Annotated[
        Path | None, task(metavar="FILE.py", help="For BasisILC: the code of your own functions.")
    ] = None,
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Run trial after trial on a function, an FMU or a program.

    A time-out, a crash or Ctrl-C loses no trial, and the same command goes on. It exits with 1 if the machine
    fails, a guard stops the rig, the law gives up, or the tolerance is missed.
    """
    run_file(functions)
    goal = Goal(trials, tolerance, settle)
    with Folder.opened(home, options.own_plant(plant)) as folder:
        rig, path, (extension, header, decimal) = folder.rig, folder.path / NAME, folder.layout
    named = named_machine(machine, input_format=extension, header=header, decimal=decimal, reading=reading)

    def store() -> None:
        with locked(path):  # Only now, so that `status` works while the machine runs.
            folder.commit()
            folder.tidy()

    try:
        with Bench(named, machine.get("timeout"), beside(path)) as bench, progress_bar() as progress:
            ending = run_trials(rig, bench, goal, machine.get("accept", False), store, progress)
    except MachineError as error:
        ending = Ending("machine", f"Trial {len(rig.trials)} did not end. {error} {_AGAIN}", False)
    except KeyboardInterrupt:
        ending = Ending("interrupted", f"Interrupted after {len(rig.trials)} trial(s). {_AGAIN}", False)
    with Folder.opened(home) as stored:
        _report(stored, ending, as_json)


def _report(folder: Folder, ending: Ending, as_json: bool) -> None:
    stale = folder.tidy()
    for message in stale.values():
        warn(f"warning: {message}")
    paths = {"input": folder.next_input, "best_input": folder.best_input}
    files = {name: str(path) if path.exists() and path not in stale else None for name, path in paths.items()}
    summary = folder.rig.summary() | {"ending": ending._asdict(), "files": files}

    def show() -> None:
        say(ending)
        if files["best_input"]:
            say(f"The best input is that of trial {summary['best_trial']}: {files['best_input']}")
        if folder.rig.stopped:
            say("If the trial was faulty, use `jilc rig undo`. To go on anyway, use `jilc rig resume`.")

    interrupted = ending.reason == "interrupted"
    finish(as_json, summary, show, ok=ending.ok or interrupted)
    if interrupted:
        raise typer.Exit(_INTERRUPTED)
