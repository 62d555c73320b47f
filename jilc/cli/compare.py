"""`jilc compare`."""

import functools
from typing import Annotated, Any

from typer import Option

from jilc.cli import goal_options as goal
from jilc.cli.options import DEFAULT_OUT, Json, Out, Seed, given, require_folder
from jilc.cli.report import figure, say_files, write_files
from jilc.cli.setting import named_learner, with_setting
from jilc.cli.terminal import finish, number, progress_bar, say, table
from jilc.files.learner_file import save_learner
from jilc.specs.spec import Spec
from jilc.tuner.compare import Comparison, compare


@with_setting(examples_disturbed=True, learner=False)
def command(
    spec: Spec,
    laws: Annotated[
        list[str] | None, Option(metavar="NAMES", help="Laws or learner files, with commas. Default: all.")
    ] = None,
    trials: goal.Trials = None,
    objective: goal.Objective = None,
    over: goal.Over = None,
    constraint: goal.Constraint = None,
    growth_limit: goal.GrowthLimit = None,
    peak_input: goal.PeakInput = None,
    look_ahead: goal.LookAhead = None,
    budget: goal.Budget = None,
    seed: Seed = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Tune every law that applies and rank them, in comparison.json and comparison.png.

    Each law that learns within the limits is written as LAW.json. If none does, it exits with 1.
    """
    require_folder(out)
    chosen = [named_learner(name.strip()) for names in laws for name in names.split(",")] if laws else None
    options = {
        key: value
        for key, value in spec.tuning.items()
        if key not in ("free", "schedule", "method", "advise")
    }
    options |= given(trials=trials, seed=seed, budget=budget, objective=objective, over=over)
    options |= given(constraint=constraint, look_ahead=look_ahead, growth_limit=growth_limit)
    options |= given(peak_input=peak_input)
    with progress_bar() as progress:
        result = compare(spec.problem, chosen, disturbance=spec.disturbance, progress=progress, **options)
    writers: dict[str, Any] = {
        f"{name}.json": functools.partial(save_learner, learner=tuning.learner)
        for name, tuning in result.ranking.items()
        if tuning.feasible
    }
    writers["comparison.png"] = figure(result.plot)
    summary = write_files(out, writers, "comparison.json", result.summary())

    def show() -> None:
        _show(result)
        say_files(summary)

    finish(as_json, summary, show, ok=result.best.feasible)


def _show(result: Comparison) -> None:
    best, rows, notes = result.best.validation, [], []
    where = f"{best.samples:,} fresh realizations" if best.samples > 1 else "one run, since nothing is random"
    say(f"Trial {result.best.trials}, from an RMS error of {number(best.tuned.first_rms)}, on {where}.")
    say(f"Each law had {result.runs:,} runs to tune with.\n")
    for rank, (name, tuning) in enumerate(result.ranking.items(), 1):
        found, model = tuning.validation.tuned, "yes" if tuning.learner.uses_model else "no"
        place = rank if tuning.feasible else "-"
        rows.append((place, name, model, found.score, number(found.growth), tuning.certificate.verdict))
        notes += [f"{name} is infeasible: it {' and '.join(found.faults)}."] * (not tuning.feasible)
        notes += [f"{name} was interrupted."] * tuning.interrupted
    table(("", "law", "uses a model", "score", "growth", "certificate"), rows)
    notes += [f"{name} was left out. {reason}" for name, reason in result.skipped.items()]
    if notes:
        say("\n" + "\n".join(notes))
