"""PROBLEM, and the options that change it: what simulate, certify, tune, study and compare share."""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import equinox as eqx
from typer import Argument

from jilc import examples
from jilc.checks import Value
from jilc.cli.family import Read, Tasks, all_tasks, one_task
from jilc.cli.groups import Command, under, with_parameters
from jilc.cli.options import (
    Column,
    FirstInput,
    InputLimits,
    Reading,
    Response,
    Weights,
    first_input,
    given,
    limits_from,
    names_a_file,
    own_plant,
    required_numbers,
    shared_reading,
    task,
    wanted_output,
    weights_from,
)
from jilc.errors import InputError, unknown
from jilc.files.fit_file import load_fit
from jilc.files.learner_file import load_learner
from jilc.files.python_object import load_object
from jilc.files.response_plant import measured_plant
from jilc.learners.base import Learner
from jilc.learners.laws.adaptive import AdaptiveILC
from jilc.learners.registry import law_named
from jilc.plants.base import Plant
from jilc.rigs.log_file import anchored_to_log
from jilc.simulation.disturbance import Disturbance
from jilc.simulation.problem import Problem
from jilc.specs.sections import Source
from jilc.specs.spec import Spec, family_of, load_spec
from jilc.tuner.family import named_tasks
from jilc.tuner.starts import derived_start

_PROBLEM = (
    f"The plant and its task: an example ({', '.join(examples.BY_NAME)}), a TOML spec, an object in a Python "
    "file as file.py:name, the plant.json that `jilc fit` wrote, or a frequency response such as frf.csv."
)
_PROBLEMS = f"{_PROBLEM} Several make a family of tasks, which one learner is to serve."
_REFERENCE = "The output to follow, from t = 0."
_REFERENCES = f"{_REFERENCE} Repeat it for a family, in which each PROBLEM meets each reference."
_HELD_OUT = (
    "Of a family: a task, PROBLEM or reference to score but not to tune on, or none. May be repeated. "
    "Default: a random quarter."
)
_LEARNER = "A learner.json, an object as file.py:name, or the name of a law, such as PDILC or PDILC+Q."
_DISTURB = "Any other uncertainty, such as kind=gaussian, short=0.1 or plant.mass=0.05. May be repeated."
_SET = "Change one of its parameters, such as lam=2 or gamma=0.8,0.2. May be repeated."
_TRIAL = "A trial that the machine ran on this reference. The model is corrected to give that output."
_PERIODIC = "Whether the machine never stops, so that each period begins where the last one ended."
_SETTLE = "How many periods the learner sits out under each input. Default: the law's, 0 or 1."
_WAIT = "How many periods pass under the old input while the update is computed."
_LEARN = "Where the learned input enters a loop with feedback: feedforward or setpoint."
_START_TRIALS = 50
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".npy", ".npz", ".mat")
_random, _law = under("Uncertainty"), under("The learner")
_level = functools.partial(_random, metavar="X")


def with_setting(
    *, examples_disturbed: bool, learner: bool = True, family: bool = False
) -> Callable[[Command], Command]:
    """Give a command the shared options. Its first argument is the `Spec` that they describe.

    With `examples_disturbed`, an example comes with its usual uncertainty. With `family`, the spec may have
    several tasks.
    """

    def decorate(command: Command) -> Command:
        steps: list[Any] = [_several if family else _one, _problem, _uncertainty, _learner, command]
        groups = {step: _options_of(step) for step in steps if learner or step is not _learner}

        @functools.wraps(command)
        def wrapped(**options: Any) -> None:
            bound = {
                step: functools.partial(step, **{option.name: options[option.name] for option in group})
                for step, group in groups.items()
            }

            def read(problem: str, references: list[Path]) -> Tasks:
                tasks, held = bound[_problem](problem, references, examples_disturbed)
                return {name: bound[_uncertainty](task) for name, task in tasks.items()}, held

            spec = bound[steps[0]](read)
            bound[command](bound[_learner](spec) if learner else spec)

        # The command's own options come first in its help.
        *shared, own = groups.values()
        return with_parameters(wrapped, [option for group in (own, *shared) for option in group])

    return decorate


def _options_of(step: Callable[..., Any]) -> list[inspect.Parameter]:
    parameters = inspect.signature(step).parameters.values()
    return [each for each in parameters if typing.get_origin(each.annotation) is Annotated]


def concrete_learner(spec: Spec) -> Learner:
    if isinstance(spec.learner, Learner):
        return spec.learner
    return derived_start(spec.problem, spec.learner, _START_TRIALS)


def _one(
    read: Read,
    problem: Annotated[str, Argument(metavar="[PROBLEM]", help=_PROBLEM)] = "paper",
    reference: Annotated[Path | None, task(metavar="FILE", help=_REFERENCE)] = None,
    name: Annotated[
        str | None, task("--task", metavar="NAME", help="The task, if PROBLEM is a family.")
    ] = None,
) -> Spec:
    return one_task(read(problem, [reference] if reference else [])[0], problem, name)


def _several(
    read: Read,
    problems: Annotated[list[str] | None, Argument(metavar="[PROBLEM]...", help=_PROBLEMS)] = None,
    reference: Annotated[list[Path] | None, task(metavar="FILE", help=_REFERENCES)] = None,
    held_out: Annotated[list[str] | None, task(metavar="NAME", help=_HELD_OUT)] = None,
) -> Spec:
    problems, references = problems or ["paper"], reference or []
    for kind, names in (("PROBLEM", problems), ("--reference", list(map(str, references)))):
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{twice[0]} is given twice as {kind}. Give each once.")
    return all_tasks({problem: read(problem, references) for problem in problems}, held_out)


def _problem(
    problem: str,
    references: list[Path],
    examples_disturbed: bool,
    *,
    column: Column = None,
    weights: Weights = None,
    u0: FirstInput = None,
    plant: Annotated[
        str | None, task(metavar="FILE.py:NAME", help="For a plant.json from `jilc fit --plant`: that code.")
    ] = None,
    trial: Annotated[Path | None, task(metavar="LOG", help=_TRIAL)] = None,
    trial_output: Annotated[str | None, task(help="Its output's column. Default: y, or their names.")] = None,
    trial_input: Annotated[str | None, task(help="Its input's column, or none for u0. Default: u.")] = None,
    periodic: Annotated[bool | None, task("--periodic/--no-periodic", help=_PERIODIC)] = None,
    settle: Annotated[int | None, task(metavar="N", help=_SETTLE)] = None,
    wait: Annotated[int | None, task(metavar="N", help=_WAIT)] = None,
    learn: Annotated[str | None, task(metavar="WHERE", help=_LEARN)] = None,
    clipping: InputLimits,
    response: Response,
    reading: Reading,
) -> Tasks:
    if trial is None and (trial_output or trial_input):
        raise InputError("--trial-output and --trial-input name columns of a log. Add --trial LOG.")
    if Path(problem).suffix.lower() in _TABLES and plant is None:
        found: Spec | Source = Source(measured_plant([problem], **response, reading=reading)[0])
    elif response:
        raise InputError(
            f"--{next(iter(response)).replace('_', '-')} goes with a frequency response as PROBLEM."
        )
    else:
        found = _named(problem, plant, examples_disturbed)
    members = found.tasks if isinstance(found, Spec) and found.tasks else {"": found}
    if trial is not None and len(references) > 1:
        raise InputError("A trial holds for one reference. In a spec, each task can have its own.")

    def changed(member: Spec | Source, reference: Path | None) -> Spec:
        if reference is None and (isinstance(member, Source) or column is not None):
            needing = problem if column is None else "--column"
            raise InputError(f"{needing} needs a reference. Add --reference FILE.")
        old = member.problem
        machine = member.plant if isinstance(member, Source) else member.problem.plant
        dt, channels = machine.dt, machine.channels
        units: tuple[str, ...] = ()
        if old and not reference:
            wanted, counted = old.reference, weights_from(weights, channels.outputs, dt, reading)
        else:
            wanted, counted, _, units = wanted_output(
                Path(str(reference)), column, weights, channels.outputs, dt, reading
            )
        first = first_input(u0, len(wanted) - 1, dt, reading, channels)
        limits = limits_from(None if old is None else old.limits, clipping)
        new = _with_task(member, wanted, first, limits, counted)
        if kind := given(periodic=periodic, settle=settle, wait=wait, learn=learn):
            new = new.replace(**kind)
        if trial is not None:
            new = anchored_to_log(new, trial, trial_output, trial_input, units, **shared_reading(reading))
        job = (found.learner, found.tuning) if isinstance(found, Spec) else ()
        return Spec(new, member.disturbance, *job)

    files: list[Any] = references or [None]
    tasks: dict[tuple[str, ...], Spec] = {
        (name, str(file) if len(files) > 1 else ""): changed(member, file)
        for name, member in members.items()
        for file in files
    }
    return tasks, getattr(found, "held_out", None)


def _with_task(member: Spec | Source, reference: Value, u0: Value, limits: Any, weights: Value) -> Problem:
    if isinstance(member, Source):
        build = functools.partial(Problem, member.plant) if member.fit is None else member.fit.problem
        return build(reference, u0, limits=limits, weights=weights)
    usual = member.problem.u0
    u0 = u0 if u0 is not None else usual[0] if (usual == usual[:1]).all() else usual
    return member.problem.replace(reference=reference, u0=u0, limits=limits, **given(weights=weights))


def _named(name: str, code: str | None, examples_disturbed: bool) -> Spec | Source:
    suffix = Path(name).suffix.lower()
    if suffix == ".json":
        fit = load_fit(name, own_plant(code))
        return Source(fit.plant, None, fit, fit.disturbance)
    if code is not None:
        raise InputError(
            "--plant goes with the plant.json of a fit. Give other code as PROBLEM: file.py:name."
        )
    if suffix == ".toml":
        return load_spec(name)
    if suffix == ".py" or ".py:" in name:
        found = load_object(name, (Problem, Spec, Plant, list, tuple, dict))
        if isinstance(found, list | tuple | dict):
            return family_of({key: Spec(each) for key, each in named_tasks(found).items()}, None)
        if isinstance(found, Plant):
            return Source(found)
        return Spec(found) if isinstance(found, Problem) else found
    if name not in examples.BY_NAME:
        hint = "PROBLEM may also be a .toml spec, file.py:name, or the plant.json of a fit."
        raise InputError(f"{unknown('example', name, examples.BY_NAME)} {hint}")
    disturbance = examples.disturbance(name) if examples_disturbed else None
    return Spec(examples.BY_NAME[name](), disturbance, AdaptiveILC() if name == "paper" else None)


def _uncertainty(
    spec: Spec,
    w: Annotated[str | None, _level(help="The size of a disturbance on the plant, at each step.")] = None,
    delta: Annotated[str | None, _level(help="The size of a shift in each trial's first output.")] = None,
    noise: Annotated[
        str | None,
        _level(
            help=(
                "The size of the noise on the measured output. "
                "Each size may have a number for each output, with commas."
            )
        ),
    ] = None,
    disturb: Annotated[list[str] | None, _random(metavar="NAME=VALUE", help=_DISTURB)] = None,
    nominal: Annotated[bool, _random("--nominal", help="Drop the uncertainty that PROBLEM brings.")] = False,
) -> Spec:
    disturbance = None if nominal else spec.disturbance
    if nominal and spec.problem.plant.alternatives is not None:
        plant = eqx.tree_at(lambda plant: plant.alternatives, spec.problem.plant, None)
        spec = dataclasses.replace(spec, problem=spec.problem.replace(plant=plant))
    if nominal and (origin := spec.problem.plant.origin) is not None:
        plant = spec.problem.plant.with_origin(origin._replace(plausible=None))
        spec = dataclasses.replace(spec, problem=spec.problem.with_plant(plant))
    levels = {
        name: required_numbers(name, text) for name, text in given(w=w, delta=delta, noise=noise).items()
    }
    levels |= _assignments("--disturb", disturb)
    spread = {key.removeprefix("plant."): levels.pop(key) for key in list(levels) if key.startswith("plant.")}
    if spread:
        earlier = getattr(disturbance, "params", None)
        levels["params"] = (earlier if isinstance(earlier, dict) else {}) | spread
    if levels:
        disturbance = (disturbance or Disturbance()).replace(**levels)
    return dataclasses.replace(spec, disturbance=disturbance)


def _learner(
    spec: Spec,
    learner: Annotated[str | None, _law(metavar="FILE|LAW", help=_LEARNER)] = None,
    changes: Annotated[list[str] | None, _law("--set", metavar="NAME=VALUE", help=_SET)] = None,
) -> Spec:
    chosen = spec.learner if learner is None else named_learner(learner, spec.problem.plant)
    spec = dataclasses.replace(spec, learner=chosen)
    if changes:
        fields = _assignments("--set", changes)
        if "gamma" in fields and not isinstance(fields["gamma"], list):
            fields["gamma"] = [fields["gamma"]]
        spec = dataclasses.replace(spec, learner=concrete_learner(spec).replace(**fields))
    return spec


def named_learner(name: str, plant: Plant) -> Learner | str:
    """A stored learner that needs its model's code gets that of the problem's `plant`."""
    if name.endswith(".py") or ".py:" in name:
        return load_object(name, (Learner,))
    if names_a_file(name):
        return load_learner(name, plant)
    law_named(name)
    return name


def _assignments(option: str, texts: list[str] | None) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} takes NAME=VALUE, but got {text!r}.")
        values = [_scalar(part) for part in value.strip("[]()").split(",")]
        found[name] = values if len(values) > 1 or value.startswith("[") else values[0]
    return found


def _scalar(text: str) -> Any:
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return text
