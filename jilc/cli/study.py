"""`jilc study`."""

import math
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np

from jilc.checks import real
from jilc.cli.groups import under
from jilc.cli.options import DEFAULT_OUT, Json, Out, Seed, given, require_folder, run
from jilc.cli.report import Writers, figure, say_files, say_learner, say_scales, write_files
from jilc.cli.setting import concrete_learner, with_setting
from jilc.cli.terminal import finish, number, progress_bar, say, table, warn
from jilc.errors import InputError
from jilc.files.tables import write_npz
from jilc.learners.base import Learner
from jilc.simulation.disturbance import is_random
from jilc.specs.spec import Spec
from jilc.studies.result import Study
from jilc.studies.sensitivity import SCALES
from jilc.studies.statistics import Estimate
from jilc.studies.study import study
from jilc.studies.sweep import sweep
from jilc.studies.worst_case import worst_case

_MOST_VALUES = 1000
_SWEEP = (
    "Map the score over a parameter or a level of uncertainty: lam=1,2,4, or FIRST:LAST:COUNT as in "
    "w=0:0.1:6 and mu1=1e-4:1:9:log. Give it twice for a map of two."
)
_TOLERANCE = "Count the trials to reach this RMS error, and give the chance of ending above it."
_SENSITIVITY = "Rank the sources of uncertainty by their share of the spread. Each takes another study."
_asking, _long = under("Further questions"), under("Long studies")


@with_setting(examples_disturbed=True)
def command(
    spec: Spec,
    trials: Annotated[int | None, run(help="Trials in each run. Default: 200, or 50 in a sweep.")] = None,
    samples: Annotated[int | None, run(help="Random runs to make. Default: 1024, or 64 in a sweep.")] = None,
    seed: Seed = 0,
    tolerance: Annotated[float | None, _asking(help=_TOLERANCE)] = None,
    grid: Annotated[list[str] | None, _asking("--sweep", metavar="NAME=VALUES", help=_SWEEP)] = None,
    worst: Annotated[bool, _asking("--worst-case", help="Search for the worst disturbance too.")] = False,
    sensitivity: Annotated[bool, _asking("--sensitivity", help=_SENSITIVITY)] = False,
    checkpoint: Annotated[Path | None, _long(metavar="DIR", help="Save progress here, to resume.")] = None,
    chunk: Annotated[int | None, _long(help="Runs to make at a time. No result depends on it.")] = None,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Measure how robust a learner is, over many runs with random disturbances.

    It writes study.json, .csv, .npz and .png, and exits with 1 if any run diverges. With --sweep the files
    are named sweep, and divergence is part of the map.
    """
    require_folder(out)
    if tolerance is not None:
        real("--tolerance", tolerance, sign="non-negative")
    arguments = given(disturbance=spec.disturbance, seed=seed, trials=trials, samples=samples)
    if grid:
        if worst or sensitivity or any(option is not None for option in (tolerance, checkpoint, chunk)):
            raise InputError(
                "--sweep does not go with --worst-case, --sensitivity, --tolerance, --checkpoint or --chunk."
            )
        return _sweep(spec, _axes(grid), arguments, out, as_json)
    if not is_random(spec.disturbance):
        if worst:
            raise InputError("--worst-case needs bounds to search. Give --w, --delta, --noise or --disturb.")
        warn("warning: nothing is random, so all realizations are alike. See --w, --noise and --disturb.")
    learner = concrete_learner(spec)
    with progress_bar() as progress:
        arguments |= {"chunk": chunk, "checkpoint": checkpoint, "progress": progress}
        found = study(spec.problem, learner, **arguments)
    summary = found.summary(tolerance)
    writers: Writers = {"study.csv": found.export, "study.npz": found.export, "study.png": figure(found.plot)}
    if worst:
        summary["worst_case_lower_bound"], arrays = _worst(spec, learner, found)
        writers = {**writers, "worst-case.npz": lambda path: write_npz(path, arrays)}
    if sensitivity:
        with progress_bar() as progress:
            shares = found.sensitivity(progress=progress)
        summary["sensitivity"], writers = (
            shares.summary(),
            {**writers, "sensitivity.png": figure(shares.plot)},
        )
    summary = write_files(out, writers, "study.json", summary, ["sensitivity.png"])
    finish(as_json, summary, lambda: _show(found, summary), ok=not found.diverged.any())


def _worst(spec: Spec, learner: Learner, found: Study) -> tuple[float, dict[str, Any]]:
    assert spec.disturbance is not None
    with progress_bar() as progress:
        worst = worst_case(
            spec.problem, learner, found.trials, spec.disturbance, found.seed, progress=progress
        )
    # On a chaotic plant, chance can beat the search.
    bound, realization = worst.lower_bound, worst.realization
    if found.final_rms[found.worst] > bound:
        bound, realization = float(found.final_rms[found.worst]), found.realization(found.worst)
    leaves = jax.tree.leaves_with_path(realization)
    return bound, {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _show(found: Study, summary: dict[str, Any]) -> None:
    def spread(entry: dict[str, float]) -> str:
        return ", ".join(f"{name} {number(entry[name])}" for name in ("median", "95%", "worst"))

    say_learner(found.learner)
    say_scales(found.problem)
    say()
    names = {"geometric": "geometric mean", "mean": "mean", "median": "median", "tail": "worst tenth"}
    rows = [(f"final RMS error, {text}", str(found.score(name))) for name, text in names.items()]
    rows += [
        (f"final RMS error of {name}", spread(each))
        for name, each in summary.get("final_rms_by_output", {}).items()
    ]
    rows += [
        ("worst realization", f"{number(summary['worst']['final_rms'])}, at index {found.worst}"),
        ("diverged", f"{found.diverged.sum():,}, a share of {found.diverged_share}"),
        ("peak error", spread(summary["peak_error"])),
        ("peak input", spread(summary["peak_input"])),
    ]
    if needed := summary.get("trials_to_tolerance"):
        reached = f"{needed['share_reached']:.1%} get there"
        rows.append((f"trials to {needed['tolerance']:g}", f"{spread(needed)}; {reached}"))
        rows.append(
            (f"chance of ending above {needed['tolerance']:g}", str(found.exceeds(needed["tolerance"])))
        )
    if "worst_case_lower_bound" in summary:
        rows.append(("worst case", f"at least {number(summary['worst_case_lower_bound'])} (a lower bound)"))
    table((f"{found.samples:,} realizations, {found.trials} trials", "(95% intervals)"), rows)
    if shares := summary.get("sensitivity"):
        say(f"\nShares of the variance of {SCALES[shares['scale']]}:\n")
        ranking = [
            (x["source"], *(Estimate(**x[kind]) for kind in ("total", "alone"))) for x in shares["ranking"]
        ]
        table(("source", "total", "alone"), ranking)
    say_files(summary)


def _axes(texts: list[str]) -> dict[str, np.ndarray]:
    axes = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.partition("="))
        if name in axes:
            raise InputError(f"--sweep names {name} twice. Give all its values at once.")
        try:
            axes[name] = _values(values)
        except ValueError as error:
            raise InputError(
                f"Cannot read --sweep {text!r}. Give NAME=1,2,4 or NAME=FIRST:LAST:COUNT, with up to "
                f"{_MOST_VALUES} values. Add :log to space positive ones in logarithms."
            ) from error
    return axes


def _values(text: str) -> np.ndarray:
    if ":" not in text:
        return np.array([float(value) for value in text.split(",")])
    first, last, count = text.removesuffix(":log").split(":")
    ends, geometric = (float(first), float(last)), text.endswith(":log")
    if not (0 < int(count) <= _MOST_VALUES and math.isfinite(sum(ends))) or (geometric and min(ends) <= 0):
        raise ValueError(text)
    return np.geomspace(*ends, int(count)) if geometric else np.linspace(*ends, int(count))


def _sweep(
    spec: Spec, axes: dict[str, np.ndarray], arguments: dict[str, Any], out: Path, as_json: bool
) -> None:
    learner = concrete_learner(spec)
    with progress_bar() as progress:
        found = sweep(spec.problem, learner, axes, progress=progress, **arguments)
    writers = {"sweep.csv": found.export, "sweep.npz": found.export, "sweep.png": figure(found.plot)}
    summary, scores = write_files(out, writers, "sweep.json", found.summary()), found.score()

    def show() -> None:
        say_learner(learner)
        lost = np.isinf(scores).sum()
        say(f"\nThe best of {scores.size} points, of which {lost} had runs that diverged:\n")
        rows = []
        for flat in np.argsort(scores, axis=None)[:8]:
            index = np.unravel_index(flat, scores.shape)
            holds = "-" if found.margin is None else "holds" if found.margin[index] > 0 else "fails"
            point = (number(values[i]) for values, i in zip(axes.values(), index, strict=True))
            rows.append((*point, number(scores[index]), holds))
        table((*axes, "score", "(19)"), rows)
        say_files(summary)

    finish(as_json, summary, show)
