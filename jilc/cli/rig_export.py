"""`jilc rig export`: write the learned input and the learner as source code for a controller."""

from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Argument

from jilc.checks import choice
from jilc.cli import options
from jilc.cli.options import Json, task
from jilc.cli.terminal import finish, say
from jilc.errors import InputError
from jilc.files.python_object import run_file
from jilc.rigs.folder import Folder

_TO = "c: the table and the learner, in C99. st: the table, in IEC 61131-3 Structured Text."
_BEST = "Write the table alone, with the input of the best trial in place of the next input."
_ROOM = "Write the table alone if the learner's coefficients take more MiB than this."


def export(
    home: Annotated[Path, Argument(metavar="DIR", help="The rig's folder.")],
    *,
    to: Annotated[str, task(metavar="c|st", help=_TO)],
    single: Annotated[bool, task("--float", help="Use single precision: float, or REAL.")] = False,
    best: Annotated[bool, task("--best", help=_BEST)] = False,
    max_mib: Annotated[float, task(metavar="X", help=_ROOM)] = 32.0,
    functions: Annotated[
        Path | None, task(metavar="FILE.py", help="For BasisILC: the code of your own functions.")
    ] = None,
    out: options.Out = options.DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Write the learned input as a table, and the learner as C that goes on learning on a controller."""
    from jilc.rigs.export.parts import Target
    from jilc.rigs.export.writing import export_c, export_st

    writers = {"c": export_c, "st": export_st}
    write = writers[choice("language", to.lower(), writers)]
    if not max_mib > 0:
        raise InputError(f"--max-mib must be positive, but is {max_mib:g}.")
    options.require_folder(out)
    run_file(functions)
    with Folder.opened(home) as folder:
        rig = folder.rig
    if rig.stopped and not best:
        text = (
            f"STOPPED. {rig.stopped} Nothing was exported. Use `jilc rig undo` or `jilc rig resume` first, "
            "or --best for the best input as a table."
        )
        finish(as_json, {"stopped": rig.stopped, "files": []}, lambda: say(text), ok=False)
    done = write(rig, out, Target(np.float32 if single else np.float64, max_mib * 2**20), best)

    def show() -> None:
        say("\n".join(done.sentences()))
        if not done.table_alone:
            say(f"The self-test replays {done.recorded_trials} recorded trial(s). Run it on the controller.")
        elif not best and rig._journal.current:
            say("That input has not run on the machine yet. --best takes the best one that has.")
        say(f"Wrote {', '.join(done.files)}")

    finish(as_json, done._asdict() | {"stopped": rig.stopped}, show)
