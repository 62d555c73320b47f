"""`jilc tune`."""

from typing import Annotated, Any

import numpy as np

from jilc.cli.family import say_tasks, validated_on
from jilc.cli.options import DEFAULT_OUT, Json, Out, listed, require_folder
from jilc.cli.report import figure, parameters, say_files, say_scales, write_files
from jilc.cli.setting import with_setting
from jilc.cli.terminal import finish, number, progress_bar, say, table
from jilc.cli.tuning_options import tuning_options
from jilc.files.learner_file import learner_to_dict, save_learner
from jilc.learners.registry import name_of
from jilc.specs.spec import Spec
from jilc.tuner.result import Tuning

_OPTIONS = tuning_options()


@with_setting(examples_disturbed=True, family=True)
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
    if result.certificate.curve is not None:
        writers["certificate.png"] = figure(result.certificate.plot)
    summary = result.summary() | {"learner": learner_to_dict(result.learner)}
    summary = write_files(out, writers, "summary.json", summary, ("learner.json", "certificate.png"))
    finish(as_json, summary, lambda: _show(result, summary), ok=result.feasible)


def _show(result: Tuning, summary: dict[str, Any]) -> None:
    found, steps = result.validation, result.milestones
    random, where = found.samples > 1, validated_on(result)
    say_scales(result.problem)
    say(f"{name_of(result.learner)}, from an RMS error of {number(found.tuned.first_rms)}, on {where}:\n")
    rows = [
        (f"score at trial {result.trials}", lambda o: number(o.score.value)),
        *[("95% interval", lambda o: f"{number(o.score.low)} to {number(o.score.high)}")] * random,
        (f"error growth to trial {found.tuned.bands.shape[1] - 1}", lambda o: number(o.growth)),
        ("peak input", lambda o: number(o.peak_input)),
        ("input over what is needed", lambda o: f"×{number(o.effort)}"),
        ("within the limits", lambda o: "yes" if o.within_limits else "no"),
    ]
    body = [(name, *(cell(step.outcome) for step in steps)) for name, cell in rows]
    scores = [step.outcome.score.value for step in steps]
    values = [parameters(step.learner) for step in steps]
    body.insert(1 + random, ("change of score", "", *map(_change, scores, scores[1:])))
    for name, (first, _) in (found.tuned.by_output or {}).items():
        errors = (number((step.outcome.by_output or {})[name][1]) for step in steps)
        body.append((f"RMS of {name}, from {number(first)}", *errors))
    body += [(name, *(each.get(name, "-") for each in values)) for name in values[-1]]
    table(("", *(step.name for step in steps)), body)
    say_tasks(result)
    if found.yardstick is not None:
        say(
            f"\nYardstick: {number(found.yardstick.value)}. That is the score of the input that is exact for "
            "the undisturbed plant, and about the best possible."
        )
    if result.unannealed is result.learner:
        say("\nAnnealing gained nothing here, so the tuned learner is kept as it was.")
    elif result.unannealed is not None:
        slowest = number(np.max(result.learner.law.arguments()["anneal"][-1]))
        say(f"\nIt ends up to {slowest} times slower, also in following drift. --anneal-limit bounds that.")
    say(f"\nMethod: {result.method}, because {result.reason}.")
    if result.interrupted:
        say("The search was interrupted. This is the best so far.")
    if result.learner.uses_model:
        say("The learner carries a model of the plant's response.")
    if not result.feasible:
        say(f"Nothing feasible was found: the nearest {' and '.join(found.tuned.faults)}.")
    for sentence in result.explanation:
        say(f"  {sentence}")
    say(f"\n{'The weakest certificate of the tasks follows. ' * bool(result.tasks)}{result.certificate}")
    say_files(summary)


def _change(before: float, after: float) -> str:
    if not (0 < before < np.inf and 0 <= after < np.inf):
        return "-"
    return f"{after / before - 1:+.0%}" if 0.1 < after / before < 10 else f"×{after / before:.2g}"
