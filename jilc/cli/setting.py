"""PROBLEM, and the options that change it: what simulate, certify, tune, study and compare share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import equinox as eqx
from typer import Argument

from jilc import examples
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
from jilc.specs.spec import Spec, load_spec
from jilc.tuner.starts import derived_start

_PROBLEM = (
    f"The plant and its task: an example ({', '.join(examples.BY_NAME)}), a TOML spec, an object in a Python "
    "file as file.py:name, the plant.json that `jilc fit` wrote, or a frequency response such as frf.csv."
)
_LEARNER = "A learner.json, an object as file.py:name, or the name of a law, such as PDILC or PDILC+Q."
_DISTURB = "Any other uncertainty, such as kind=gaussian, short=0.1 or plant.mass=0.05. May be repeated."
_SET = "Change one of its parameters, such as lam=2 or gamma=0.8,0.2. May be repeated."
_TRIAL = "A trial that the machine ran on this reference. The model is corrected to give that output."
_START_TRIALS = 50
_TABLES = (".csv", ".tsv", ".txt", ".dat", ".npy", ".npz", ".mat")
_random, _law = under("Uncertainty"), under("The learner")
_level = functools.partial(_random, metavar="X")


def with_setting(*, examples_disturbed: bool, learner: bool = True) -> Callable[[Command], Command]:
    """Give a command the shared options. Its first argument is the `Spec` that they describe.

    With `examples_disturbed`, an example comes with its usual uncertainty.
    """

    def decorate(command: Command) -> Command:
        readers: list[Callable[..., Spec]] = [_problem, _uncertainty, *[_learner] * learner]
        groups = [list(inspect.signature(each).parameters.values())[1:] for each in (*readers, command)]

        @functools.wraps(command)
        def wrapped(**options: Any) -> None:
            setting: Any = examples_disturbed
            for step, group in zip((*readers, command), groups, strict=True):
                setting = step(setting, **{option.name: options[option.name] for option in group})

        # The command's own options come first in its help.
        return with_parameters(wrapped, [option for group in (groups[-1], *groups[:-1]) for option in group])

    return decorate


def concrete_learner(spec: Spec) -> Learner:
    if isinstance(spec.learner, Learner):
        return spec.learner
    return derived_start(spec.problem, spec.learner, _START_TRIALS)


def _problem(
    examples_disturbed: bool,
    *,
    problem: Annotated[str, Argument(metavar="[PROBLEM]", help=_PROBLEM)] = "paper",
    reference: Annotated[Path | None, task(metavar="FILE", help="The output to follow, from t = 0.")] = None,
    column: Column = None,
    weights: Weights = None,
    u0: FirstInput = None,
    plant: Annotated[
        str | None, task(metavar="FILE.py:NAME", help="For a plant.json from `jilc fit --plant`: that code.")
    ] = None,
    trial: Annotated[Path | None, task(metavar="LOG", help=_TRIAL)] = None,
    trial_output: Annotated[str | None, task(help="Its output's column. Default: y, or their names.")] = None,
    trial_input: Annotated[str | None, task(help="Its input's column, or none for u0. Default: u.")] = None,
    clipping: InputLimits,
    response: Response,
    reading: Reading,
) -> Spec:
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
    if reference is None and (isinstance(found, Source) or column is not None):
        needing = problem if column is None else "--column"
        raise InputError(f"{needing} needs a reference. Add --reference FILE.")
    old = found.problem
    machine = found.plant if isinstance(found, Source) else found.problem.plant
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
    if isinstance(found, Source):
        build = functools.partial(Problem, found.plant) if found.fit is None else found.fit.problem
        spec = Spec(build(wanted, first, limits=limits, weights=counted), found.disturbance)
    else:
        usual = found.problem.u0
        first = first if first is not None else usual[0] if (usual == usual[:1]).all() else usual
        changed = found.problem.replace(reference=wanted, u0=first, limits=limits, **given(weights=counted))
        spec = dataclasses.replace(found, problem=changed)
    if trial is None:
        return spec
    anchored = anchored_to_log(
        spec.problem, trial, trial_output, trial_input, units, **shared_reading(reading)
    )
    return dataclasses.replace(spec, problem=anchored)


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
        found = load_object(name, (Problem, Spec, Plant))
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
