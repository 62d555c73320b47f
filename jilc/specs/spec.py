"""`load_spec`: a whole tuning job from one TOML file."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError
from jilc.files.python_object import load_object
from jilc.learners.base import Learner
from jilc.plants.limits import Limits
from jilc.rigs.log_file import anchored_to_log
from jilc.signals import as_input
from jilc.simulation.bounds import Bounds
from jilc.simulation.disturbance import Disturbance
from jilc.simulation.problem import Problem
from jilc.simulation.reference import Target
from jilc.specs import sections
from jilc.specs.schema import Document, FeedbackTable, read_tables
from jilc.tuner.result import Tuning
from jilc.tuner.tune import tune

_REPETITION = ("periodic", "settle", "wait")


@dataclass(frozen=True, eq=False)
class Spec:
    """A whole job, as `load_spec` reads it from a TOML file: a problem, its uncertainty and a learner.

    Attributes:
        learner: a learner; or a law's name, or None, for a start that is derived from the plant.
        tuning: further arguments of `jilc.tune`.
        tasks: for a family, a `Spec` with each task's problem and disturbance, by name. `problem` and
            `disturbance` are then those of the longest task that is tuned on.
        held_out: the names of the tasks that are only scored. None leaves the choice to the tuner.
    """

    problem: Problem
    disturbance: Disturbance | None = None
    learner: Learner | str | None = None
    tuning: dict[str, Any] = field(default_factory=dict)
    tasks: dict[str, "Spec"] = field(default_factory=dict)
    held_out: list[str] | None = None

    def tune(self, **changes: Any) -> Tuning:
        """Run `jilc.tune` as the spec says, with any of its arguments changed."""
        return tune(**task_arguments(self) | {"learner": self.learner} | self.tuning | changes)


def task_arguments(spec: Spec) -> dict[str, Any]:
    """What `tune` and `compare` are to work on."""
    if not spec.tasks:
        return {"problem": spec.problem, "disturbance": spec.disturbance}
    return {
        "problem": {name: task.problem for name, task in spec.tasks.items()},
        "disturbance": [task.disturbance for task in spec.tasks.values()],
        "held_out": spec.held_out,
    }


def family_of(tasks: dict[str, Spec], held_out: list[str] | None) -> Spec:
    """The first task brings the learner and the options."""
    tuned_on = [task for name, task in tasks.items() if name not in (held_out or ())]
    if not tuned_on:
        raise InputError("Every task is held out, so none is left to tune on. Hold out fewer.")
    first, lead = next(iter(tasks.values())), max(tuned_on, key=lambda task: task.problem.horizon)
    return Spec(lead.problem, lead.disturbance, first.learner, first.tuning, tasks, held_out)


def load_spec(path: PathLike) -> Spec:
    """Read a spec. Its paths count from its own folder. A spec that names Python files runs them."""
    tables, folder = read_tables(path), Path(path).parent
    spec, learner = _family(path, tables) if tables.tasks else _task(str(path), folder, tables), None
    if tables.learner is not None:
        with _within(path, "learner"):
            learner = sections.learner_from(tables.learner, folder, spec.problem)
    return replace(spec, learner=learner, tuning={} if tables.tuning is None else tables.tuning.given())


def _family(path: PathLike, tables: Document) -> Spec:
    if tables.trial is not None and any(task.reference for task in tables.tasks.values()):
        raise InputError(f"{path}: a trial holds for one reference. Move [trial] to [tasks.NAME.trial].")
    folder = Path(path).parent
    tasks = {name: _task(f"{path}, task {name}", folder, tables.for_task(name)) for name in tables.tasks}
    marks = {name: task.held_out for name, task in tables.tasks.items() if task.held_out is not None}
    with _within(path, "tasks"):
        return family_of(tasks, [name for name, held in marks.items() if held] if marks else None)


def _task(path: str, folder: Path, tables: Document) -> Spec:
    """`path` names it in messages."""
    if tables.plant is None:
        raise InputError(f"{path}: [plant] is missing. Add it.")
    with _within(path, "plant"):
        source = sections.plant_from(tables.plant, folder)
    problem, disturbance = _problem(path, folder, tables, source), source.disturbance
    if tables.trial is not None:
        with _within(path, "trial"):
            columns = (tables.trial.output, tables.trial.input)
            reading = tables.trial.given("file", "output", "input")
            problem = anchored_to_log(problem, folder / tables.trial.file, *columns, **reading)
    if tables.disturbance is not None:
        with _within(path, "disturbance"):
            levels = tables.disturbance.given()
            if "sampler" in levels:
                levels["sampler"] = load_object(levels["sampler"], (Callable,), folder)  # type: ignore[arg-type]
            drawn = (disturbance or Disturbance()).replace(**levels)
            jax.eval_shape(lambda: drawn.sample(problem, 0, 0))
            disturbance = drawn
    return Spec(problem, disturbance)


@contextlib.contextmanager
def _within(path: PathLike, table: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}, [{table}]: {error}") from error


def _problem(path: str, folder: Path, tables: Document, source: sections.Source) -> Problem:
    dt, base = source.plant.dt, source.problem
    kept = ("reference", "bounds", "limits", "feedback", "learn", *_REPETITION)
    parts = {key: getattr(base, key) for key in kept if base}
    channels, gaps = source.plant.channels, None
    if base is not None and base.weights is not None and tables.reference is None:
        parts["weights"] = base.weights
    if base is not None and base._scales_given:
        parts["scales"] = base.scales
    with _within(path, "reference"):
        if tables.reference is not None:
            parts["reference"] = sections.signal_from(tables.reference, folder, dt, channels.outputs)
            parts |= {} if tables.reference.scales is None else {"scales": tables.reference.scales}
            gaps = np.isnan(parts["reference"])
        if np.size(parts.get("reference", ())) < 2:
            raise InputError("Add this table, with the wanted output y_d(0..T) in two or more samples.")
    horizon = len(parts["reference"]) - 1
    if tables.weights is not None:
        with _within(path, "weights"):
            parts["weights"] = sections.signal_from(
                tables.weights, folder, dt, channels.outputs, (horizon + 1,), weights=True
            )
    elif gaps is not None and gaps.any():
        parts["weights"] = ~gaps
    with _within(path, "u0"):
        if tables.u0 is not None:
            u0 = sections.signal_from(tables.u0, folder, dt, channels.inputs, (horizon, horizon + 1))
            parts["u0"] = (
                u0 if u0.shape in ((), channels.u_shape) else as_input(u0, horizon, "u0", channels.u_shape)
            )
        elif base is not None:
            parts["u0"] = base.u0 if np.ptp(base.u0, axis=0).any() else base.u0[0]
    for name, kind in (("bounds", Bounds), ("limits", Limits)):
        if (table := getattr(tables, name)) is not None:
            with _within(path, name):
                parts[name] = kind(**table.given())
    if tables.feedback is not None:
        own = tables.feedback.given("learn")
        parts |= {} if tables.feedback.learn is None else {"learn": tables.feedback.learn}
        if own or tables.feedback.learn is None:  # `learn` alone keeps the plant's own controller.
            with _within(path, "feedback"):
                parts["feedback"] = sections.feedback_from(FeedbackTable(**own), dt)
    if tables.periodic is False:
        parts |= {"settle": None, "wait": 0}
    parts |= {key: value for key, value in tables.given().items() if key in _REPETITION}
    if base is not None and base.plant is source.plant and parts["learn"] == base.learn:
        parts["delay"] = base.timing
    with _within(path, "plant"):
        inherited = base is not None and base.target.at_waypoints and tables.reference is None
        if inherited or (tables.weights is not None and tables.weights.between == "free"):
            parts["reference"] = Target(parts["reference"], parts.get("weights"), at_waypoints=True)
        return Problem(source.plant, **parts) if source.fit is None else source.fit.problem(**parts)
