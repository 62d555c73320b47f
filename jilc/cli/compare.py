"""`jilc compare`."""

import functools
from typing import Annotated, Any

from jilc.cli.family import validated_on
from jilc.cli.groups import under
from jilc.cli.options import DEFAULT_OUT, Json, Out, listed, require_folder
from jilc.cli.report import figure, listed_in, say_files, say_scales, write_files
from jilc.cli.setting import named_learner, with_setting
from jilc.cli.terminal import finish, number, progress_bar, say, table
from jilc.cli.tuning_options import tuning_options
from jilc.files.learner_file import save_learner
from jilc.specs.spec import Spec, task_arguments
from jilc.tuner.compare import Comparison, compare
from jilc.tuner.options import OF_ONE_LAW

_OPTIONS = tuning_options(*OF_ONE_LAW, "method")
_LAWS = "The laws or learner files to compare, with commas. Default: every built-in law that suits."


@with_setting(examples_disturbed=True, learner=False, family=True)
def command(
    spec: Spec,
    *,
    laws: Annotated[list[str] | None, under("The laws")(metavar="NAMES", help=_LAWS)] = None,
    options: Annotated[dict[str, Any], _OPTIONS],
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Tune several laws, and rank them, to see which suits the plant.

    It writes comparison.json, comparison.png, and LAW.json for each law that learns within the limits.
    If none does, it exits with 1.
    """
    require_folder(out)
    chosen = [named_learner(name, spec.problem.plant) for name in listed(laws) or ()] or None
    options = {name: value for name, value in spec.tuning.items() if name in _OPTIONS} | options
    with progress_bar() as progress:
        result = compare(**task_arguments(spec), laws=chosen, progress=progress, **options)
    writers: dict[str, Any] = {
        f"{name}.json": functools.partial(save_learner, learner=tuning.learner)
        for name, tuning in result.ranking.items()
        if tuning.feasible
    }
    writers["comparison.png"] = figure(result.plot)
    summary = write_files(
        out, writers, "comparison.json", result.summary(), listed_in(out / "comparison.json")
    )
    finish(as_json, summary, lambda: _show(result, summary), ok=result.best.feasible)


def _show(result: Comparison, summary: dict[str, Any]) -> None:
    best, rows, notes = result.best.validation, [], []
    where = validated_on(result.best)
    say(f"Trial {result.best.trials}, from an RMS error of {number(best.tuned.first_rms)}, on {where}.")
    say_scales(result.best.problem)
    say(f"Each law had {result.runs:,} runs to tune with.\n")
    for rank, (name, tuning) in enumerate(result.ranking.items(), 1):
        found, model = tuning.validation.tuned, "yes" if tuning.learner.uses_model else "no"
        place = rank if tuning.feasible else "-"
        held, worst = tuning.held_out, tuning.worst_task
        family = (held.score if held else "-", worst.name) if worst else ()
        rows.append(
            (place, name, model, found.score, *family, number(found.growth), tuning.certificate.verdict)
        )
        notes += [f"{name} is infeasible: it {' and '.join(found.faults)}."] * (not tuning.feasible)
        notes += [f"{name}: {text}" for text in (*tuning.cautions, *tuning.causes)]
        notes += [f"{name} was interrupted."] * tuning.interrupted
    table(
        (
            "",
            "law",
            "uses a model",
            "score",
            *("held out", "worst task") * bool(result.best.tasks),
            "growth",
            "certificate",
        ),
        rows,
    )
    notes += [f"{name} was left out. {reason}" for name, reason in result.skipped.items()]
    if notes:
        say("\n" + "\n".join(notes))
    say_files(summary)
