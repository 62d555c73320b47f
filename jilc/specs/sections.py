"""Turn the tables of a spec into plants, signals, controllers and learners."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jilc import examples, resources
from jilc.checks import Value, choice, real
from jilc.errors import InputError, unknown
from jilc.files.fit_file import load_fit
from jilc.files.learner_file import load_learner
from jilc.files.python_object import load_object
from jilc.files.response_plant import measured_grid, measured_plant
from jilc.fitting.result import Fit
from jilc.learners.base import Learner
from jilc.learners.q_filter import QFilter
from jilc.learners.registry import default_law, law_named, required_fields
from jilc.plants.base import Plant
from jilc.plants.delayed import delayed
from jilc.plants.linear.lti import from_lti
from jilc.signals.channels import read_channels, read_weights
from jilc.simulation.analysis.jacobians import is_long
from jilc.simulation.analysis.lifted import linearise
from jilc.simulation.analysis.survey import survey
from jilc.simulation.disturbance import Disturbance
from jilc.simulation.feedback import Feedback
from jilc.simulation.problem import Problem
from jilc.specs.schema import FeedbackTable, PlantTable, SignalTable, SystemTable

_SYSTEM = ("num", "den", "A", "B", "C", "D", "discrete")


class Source(NamedTuple):
    """A plant, and whatever came with it."""

    plant: Plant
    problem: Problem | None = None
    fit: Fit | None = None
    disturbance: Disturbance | None = None


def _only(table: Any, reason: str, *allowed: str) -> None:
    for key in table.given(*allowed):
        raise InputError(f"{key} has no meaning beside {reason}. Remove one of them.")


def _system(table: SystemTable, dt: float | None, others: str) -> tuple[Any, ...]:
    keys = set(table.given()) & set(_SYSTEM[:5])
    if keys not in ({"num", "den"}, {"A", "B", "C"}) or ("num" in keys and "D" in table.given()):
        raise InputError(f"Give num and den; or A, B and C; or {others}.")
    parts = (table.num, table.den) if "num" in keys else (table.A, table.B, table.C, table.D)
    return (*parts, True if dt is None else dt) if table.discrete else parts


def plant_from(table: PlantTable, folder: Path) -> Source:
    source = _unnamed_plant(type(table)(**table.given("inputs", "outputs")), folder)
    named = table.inputs or table.outputs
    return source._replace(plant=source.plant.with_channels(table.inputs, table.outputs)) if named else source


def _unnamed_plant(table: PlantTable, folder: Path) -> Source:
    if table.frf is not None:
        _only(table, "frf", "frf", "frf_columns", "loop", "uncertainty", "order", "continuous", "dt", "delay")
        names: Any = [table.frf] if isinstance(table.frf, str) else table.frf
        if names and isinstance(names[0], list):
            grid = [[folder / name if name else None for name in row] for row in names]
            return Source(measured_grid(grid, **table.given("frf"))[0])
        return Source(measured_plant([folder / name for name in names], **table.given("frf"))[0])
    if table.example is None and table.python is None and table.fitted is None:
        _only(table, "a linear system", *_SYSTEM, "dt", "delay", "x0")
        system = _system(table, table.dt, "example, python, fitted or frf")
        return Source(from_lti(system, table.dt, delay=table.delay, x0=table.x0))
    if table.example is not None:
        _only(table, "example", "example", "params", "delay")
        found = examples.BY_NAME[choice("example", table.example, examples.BY_NAME)]()
        source = Source(found.plant, found, disturbance=examples.disturbance(table.example))
    else:
        keys = ("python", "params", "delay") if table.fitted is None else ("fitted", "python")
        _only(table, keys[0], *keys)
        own = None if table.python is None else load_object(table.python, (Plant, Problem), folder)
        source = Source(own.plant, own) if isinstance(own, Problem) else Source(own)  # type: ignore[arg-type]
        if table.fitted is not None:
            fit = load_fit(folder / table.fitted, source.plant)
            source = Source(fit.plant, source.problem, fit, fit.disturbance)
    plant = source.plant if table.params is None else _with_params(source.plant, table.params)
    return source._replace(plant=delayed(plant, table.delay))


def _with_params(plant: Plant, changes: dict[str, Any]) -> Plant:
    if not isinstance(plant.params, dict):
        raise InputError("params needs a plant whose own params are a dictionary.")
    for name in sorted(changes.keys() - plant.params.keys()):
        raise unknown("plant parameter", name, map(str, plant.params))
    return plant.with_params(plant.params | {k: real(k, value, (0, 1, 2)) for k, value in changes.items()})


def signal_from(
    table: SignalTable,
    folder: Path,
    dt: float | None,
    names: tuple[str, ...],
    expected: tuple[int, ...] = (),
    weights: bool = False,
) -> Value:
    """`names` are those of its channels. Between waypoints it is NaN, or zero for `weights`."""
    table = SignalTable(**table.given("scales"))
    if table.file is not None:
        reading = table.given("file", "values", "times", "between")
        _only(table, "file", "file", *reading)
        arguments = (folder / table.file, names, reading.pop("column", None))
        reading |= {"dt": dt, "expected": expected}
        return read_weights(*arguments, **reading) if weights else read_channels(*arguments, **reading)[0]
    if table.values is None:
        raise InputError("Give file; or values, one for each sample; or times and values.")
    if table.times is None:
        _only(table, "values without times", "values")
        return real("values", table.values, (0, 1, 2))
    _only(table, "times", "times", "values", "between")
    steps, values = real("times", table.times, (1,)) / (dt or 1), real("values", table.values, (1, 2))
    if len(steps) != len(values) or len(steps) < 2 or steps[0] != 0 or np.any(np.diff(steps) <= 0):
        raise InputError("times must start at 0 and rise, and have as many entries as values: two or more.")
    if abs(steps[-1] - round(steps[-1])) > 1e-6:
        raise InputError(f"The last time is {steps[-1]:g} samples. Make it a whole number of them.")
    resources.require_memory(1000 * steps[-1], f"A signal of {steps[-1]:,.0f} samples")
    t = np.arange(round(steps[-1]) + 1)
    if table.between == "free":
        if np.abs(steps - steps.round()).max() > 1e-6:
            raise InputError("Each waypoint must lie on a sample. Make its time a multiple of dt.")
        points = np.full((len(t), *values.shape[1:]), 0.0 if weights else np.nan)
        points[steps.round().astype(int)] = values
        return points
    knot = np.clip(np.searchsorted(steps, t + 1e-6) - 1, 0, len(steps) - 2)
    part = np.clip((t - steps[knot]) / np.diff(steps)[knot], 0, 1)
    shape = {"linear": part, "smooth": np.sin(np.pi * part / 2) ** 2, "hold": part > 1 - 1e-9}
    return values[knot] + (shape[table.between] * np.diff(values, axis=0)[knot].T).T


def feedback_from(table: FeedbackTable, dt: float | None) -> Feedback:
    if table.given(*_SYSTEM, "method"):
        _only(table, "kp, ki and kd", "kp", "ki", "kd")
        return Feedback.pid(table.kp, table.ki, table.kd, dt=dt or 1.0)
    return Feedback(_system(table, dt, "kp, ki and kd"), dt, method=table.method)


def learner_from(table: dict[str, Any], folder: Path, problem: Problem) -> Learner | str:
    """A learner, or the name of a law whose start is to be derived from the plant."""
    fields = dict(table)
    name, file = fields.pop("type", default_law(problem.periodic)), fields.pop("file", None)
    if not isinstance(name, str) or not isinstance(file, str | None):
        raise InputError("type and file must be text, in quotes.")
    if file is not None:
        if "type" in table:
            raise InputError("type has no meaning beside file. Remove one of them.")
        return load_learner(folder / file, problem.plant).replace(**fields)
    law, filtered = law_named(name)
    if not fields:
        return name
    own = {field.name: field for field in dataclasses.fields(law) if field.name != "axes"}
    for key in sorted(fields.keys() - {*own, "cutoff", "order"}):
        raise unknown(f"key of {law.__name__}", key, [*own, "cutoff", "order", "type", "file"])
    smoothing = {key: fields.pop(key) for key in ("cutoff", "order") if key in fields and key not in own}
    if "model" in own and "model" not in fields:
        fields["model"] = _model_for(law, problem)
    if "dt" in own:
        fields.setdefault("dt", problem.plant.dt)
    if isinstance(fields.get("limits"), dict):
        raise InputError("The law takes the problem's limits. Put them under [limits].")
    for key in [*required_fields(law), *["cutoff"] * bool(filtered or smoothing)]:
        if key not in fields | smoothing:
            raise InputError(
                f"{key} is missing. Add it, or give type alone for a start derived from the plant."
            )
    return QFilter(law(**fields), **smoothing) if smoothing else law(**fields)


def _model_for(law: type[Learner], problem: Problem) -> Any:
    if (form := law.search_space.model) == "nonlinear":
        return problem
    steady = form == "steady" or problem.periodic or (form == "lifted if short" and is_long(problem))
    return survey(problem).facts.steady_model if steady else linearise(problem)
