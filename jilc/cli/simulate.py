"""`jilc simulate`."""

from typing import Annotated, Any

import numpy as np

from jilc.checks import count
from jilc.cli import options
from jilc.cli.options import DEFAULT_OUT, Json, Out, Seed, require_folder
from jilc.cli.report import figure, say_files, say_learner, say_scales, write_files
from jilc.cli.setting import concrete_learner, with_setting
from jilc.cli.terminal import finish, number, say, table, warn
from jilc.files.tables import write_csv
from jilc.simulation.disturbance import as_key
from jilc.simulation.fast.blocks import realization_key
from jilc.simulation.trials import simulate
from jilc.specs.spec import Spec

_NOTABLE_GROWTH = 2


@with_setting(examples_disturbed=False)
def command(
    spec: Spec,
    trials: Annotated[int, options.run(help="How many trials to learn from.")] = 100,
    index: Annotated[int, options.run(help="Which random run to make, as `jilc study` numbers them.")] = 0,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Simulate a learner on a plant, trial after trial.

    It writes run.json, run.csv and run.png, and exits with 1 if the learning diverges.
    """
    require_folder(out)
    problem, learner = spec.problem, concrete_learner(spec)
    key = realization_key(as_key(seed), np.uint32(count("--index", index, 0, 2**32 - 1)))
    run = simulate(problem, learner, trials, spec.disturbance, key)
    curves = {name: np.asarray(getattr(run, name)) for name in ("rms_error", "max_error", "max_input")}

    def draw() -> Any:
        from jilc.plots.curves import draw_run

        return draw_run(problem, run)

    own = problem.channels.by_output(run.rms_by_output)
    curves |= {f"rms_error {name}": curve for name, curve in own.items()}
    columns = {"trial": np.arange(trials + 1)} | curves
    writers = {"run.csv": lambda path: write_csv(path, columns), "run.png": figure(draw)}
    ending = None if run.status.ok else int(run.status.diverged_at)
    summary = {"trials": trials, "status": str(run.status), "diverged_at": ending, **curves}
    summary = write_files(
        out,
        writers,
        "run.json",
        summary | {"u": run.u, "y": run.y} | options.given(coefficients=run.coefficients),
    )
    errors = curves["rms_error"]
    if run.status.ok and errors.max() > _NOTABLE_GROWTH * errors[0] > 0:
        warn(f"warning: the error grows {errors.max() / errors[0]:.3g}-fold on the way. See `jilc tune`.")

    def show() -> None:
        say_learner(learner)
        say_scales(problem)
        say()
        shown = sorted({0, *(trials * part // 10 for part in (1, 2, 5, 10))})
        rows = [(k, *(number(curve[k]) for curve in curves.values())) for k in shown]
        each = [f"RMS of {name}" for name in own]
        table(("trial", "RMS error", "largest error", "largest input", *each), rows)
        say(f"\nStatus: {run.status}")
        say_files(summary)

    finish(as_json, summary, show, ok=bool(run.status.ok))
