"""`jilc tune`."""

from typing import Annotated

from typer import Option

from jilc.cli import goal_options as goal
from jilc.cli.options import DEFAULT_OUT, Json, Out, Seed, given, require_folder
from jilc.cli.report import figure, parameters, say_files, write_files
from jilc.cli.setting import with_setting
from jilc.cli.terminal import finish, number, progress_bar, say, table, warn
from jilc.files.learner_file import learner_to_dict, save_learner
from jilc.learners.registry import name_of
from jilc.specs.spec import Spec
from jilc.tuner.result import Tuning


@with_setting(examples_disturbed=True)
def command(
    spec: Spec,
    trials: goal.Trials = None,
    free: Annotated[
        list[str] | None, Option(metavar="NAMES", help="The fields to tune, with commas. Default: the law's.")
    ] = None,
    method: Annotated[str | None, Option(help="auto (default), gradient or evolution.")] = None,
    schedule: Annotated[bool | None, Option(help="Tune a value for every time step.")] = None,
    objective: goal.Objective = None,
    over: goal.Over = None,
    constraint: goal.Constraint = None,
    growth_limit: goal.GrowthLimit = None,
    peak_input: goal.PeakInput = None,
    look_ahead: goal.LookAhead = None,
    budget: goal.Budget = None,
    advise: Annotated[
        bool | None,
        Option(help="If the result falls short, try other laws and options briefly. Default: yes."),
    ] = None,
    seed: Seed = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Tune a learner, and write learner.json, summary.json and tuning.png.

    Ctrl-C keeps the best so far. If nothing learns within the limits, it writes no learner, says why,
    and exits with 1.
    """
    require_folder(out)
    names = [name.strip() for names in free for name in names.split(",")] if free else None
    options = given(trials=trials, free=names, method=method, schedule=schedule, seed=seed, budget=budget)
    options |= given(objective=objective, over=over, constraint=constraint, look_ahead=look_ahead)
    options |= given(growth_limit=growth_limit, peak_input=peak_input, advise=advise)
    with progress_bar() as progress:
        result = spec.tune(progress=progress, **options)
    writers = {"learner.json": lambda path: save_learner(path, result.learner)} if result.feasible else {}
    writers["tuning.png"] = figure(result.plot)
    if not result.feasible and (out / "learner.json").exists():
        warn(f"warning: {out / 'learner.json'} comes from an earlier run, and is left as it was.")
    summary = result.summary() | {"learner": learner_to_dict(result.learner)}
    summary = write_files(out, writers, "summary.json", summary)

    def show() -> None:
        _show(result)
        say_files(summary)

    finish(as_json, summary, show, ok=result.feasible)


def _show(result: Tuning) -> None:
    found, after = result.validation, "tuned" if result.feasible else "nearest"
    columns = {"start": found.start, after: found.tuned}
    if found.given is not None:
        columns = {"as given": found.given, "made to meet (19)": found.start, after: found.tuned}
    random = found.samples > 1
    where = f"{found.samples:,} fresh realizations" if random else "one run, since nothing is random"
    say(f"{name_of(result.learner)}, from an RMS error of {number(found.tuned.first_rms)}, on {where}:\n")
    rows = [
        (f"score at trial {result.trials}", lambda o: number(o.score.value)),
        *[("95% interval", lambda o: f"{number(o.score.low)} to {number(o.score.high)}")] * random,
        (f"error growth to trial {found.tuned.bands.shape[1] - 1}", lambda o: number(o.growth)),
        ("peak input", lambda o: number(o.peak_input)),
        ("within the limits", lambda o: "yes" if o.within_limits else "no"),
    ]
    before, blank = parameters(result.start), [""] * (len(columns) - 2)
    body = [(name, *map(cell, columns.values())) for name, cell in rows]
    body += [(name, *blank, before[name], text) for name, text in parameters(result.learner).items()]
    table(("", *columns), body)
    say(f"\nMethod: {result.method}, because {result.reason}.")
    if result.interrupted:
        say("The search was interrupted. This is the best so far.")
    if result.learner.uses_model:
        say("The learner carries a model of the plant's response.")
    if not result.feasible:
        say(f"Nothing feasible was found: the nearest {' and '.join(found.tuned.faults)}.")
    for sentence in result.explanation:
        say(f"  {sentence}")
    say(f"\n{result.certificate}")
