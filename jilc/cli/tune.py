"""`jilc tune`."""

from typing import Annotated, Any

from jilc.cli.options import DEFAULT_OUT, Json, Out, listed, require_folder, tuning_options
from jilc.cli.report import figure, parameters, say_files, write_files
from jilc.cli.setting import with_setting
from jilc.cli.terminal import finish, number, progress_bar, say, table, warn
from jilc.files.learner_file import learner_to_dict, save_learner
from jilc.learners.registry import name_of
from jilc.specs.spec import Spec
from jilc.tuner.result import Tuning

_OPTIONS = tuning_options()


@with_setting(examples_disturbed=True)
def command(
    spec: Spec, options: Annotated[dict[str, Any], _OPTIONS], out: Out = DEFAULT_OUT, as_json: Json = False
) -> None:
    """Find the parameters with which a learner tracks best.

    It writes learner.json, summary.json and tuning.png. Ctrl-C keeps the best so far. If nothing learns
    within the limits, it writes no learner, says why, and exits with 1.
    """
    require_folder(out)
    options |= {"free": listed(options["free"])} if "free" in options else {}
    with progress_bar() as progress:
        result = spec.tune(progress=progress, **options)
    writers = {"learner.json": lambda path: save_learner(path, result.learner)} if result.feasible else {}
    writers["tuning.png"] = figure(result.plot)
    if not result.feasible and (out / "learner.json").exists():
        warn(f"warning: {out / 'learner.json'} comes from an earlier run, and is left as it was.")
    summary = result.summary() | {"learner": learner_to_dict(result.learner)}
    summary = write_files(out, writers, "summary.json", summary)
    finish(as_json, summary, lambda: _show(result, summary), ok=result.feasible)


def _show(result: Tuning, summary: dict[str, Any]) -> None:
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
    say_files(summary)
