"""PROBLEM, and the options that change it: what simulate, certify, tune, study and compare share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jilc import examples
from jilc.cli.options import Decimal, Encoding, Rate, Time, UMax, UMin, first_input, given, limits_from
from jilc.errors import InputError, unknown
from jilc.files.fit_file import load_fit
from jilc.files.learner_file import load_learner
from jilc.files.python_object import load_object
from jilc.learners.adaptive import AdaptiveILC
from jilc.learners.base import Learner
from jilc.learners.registry import law_named
from jilc.plants.base import Plant
from jilc.signals import read_signal
from jilc.simulation.disturbance import Disturbance
from jilc.simulation.problem import Problem
from jilc.specs.sections import Source
from jilc.specs.spec import Spec, load_spec
from jilc.tuner.starts import derived_start

_PROBLEM = (
    f"An example ({', '.join(examples.BY_NAME)}), a TOML spec, file.py:name, or the plant.json of a fit."
)
_START_TRIALS = 50


def with_setting(
    *, examples_disturbed: bool, learner: bool = True
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the shared options. Its first argument is the `Spec` that they describe.

    With `examples_disturbed`, an example comes with its usual uncertainty.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        readers: list[Callable[..., Spec]] = [_problem, _uncertainty, *[_learner] * learner]
        groups = [list(inspect.signature(each).parameters.values())[1:] for each in (*readers, command)]

        @functools.wraps(command)
        def wrapped(**options: Any) -> None:
            setting: Any = examples_disturbed
            for step, group in zip((*readers, command), groups, strict=True):
                setting = step(setting, **{option.name: options[option.name] for option in group})

        # The command's own options come first in its help.
        merged = [option for group in (groups[-1], *groups[:-1]) for option in group]
        wrapped.__signature__ = inspect.Signature(merged)  # type: ignore[attr-defined]
        wrapped.__annotations__ = {option.name: option.annotation for option in merged}
        return wrapped

    return decorate


def concrete_learner(spec: Spec) -> Learner:
    if isinstance(spec.learner, Learner):
        return spec.learner
    return derived_start(spec.problem, spec.learner, _START_TRIALS)


def _problem(
    examples_disturbed: bool,
    problem: Annotated[str, Argument(metavar="[PROBLEM]", help=_PROBLEM)] = "paper",
    reference: Annotated[Path | None, Option(metavar="FILE", help="The wanted output, y_d(0..T).")] = None,
    column: Annotated[str | None, Option(help="The reference's column, if there are several.")] = None,
    u0: Annotated[str | None, Option(help="The first input: a number or a file.")] = None,
    u_min: UMin = None,
    u_max: UMax = None,
    rate: Rate = None,
    plant: Annotated[str | None, Option(metavar="FILE.py:NAME", help="The code of a fitted plant.")] = None,
    time: Time = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
) -> Spec:
    found = _named(problem, plant, examples_disturbed)
    if reference is None and (isinstance(found, Source) or column is not None):
        raise InputError(
            f"{problem if column is None else '--column'} needs a reference. Add --reference FILE."
        )
    old = found.problem
    reading: dict[str, Any] = {"decimal": decimal, "encoding": encoding}
    reading["dt"] = found.plant.dt if isinstance(found, Source) else found.problem.plant.dt
    wanted = (
        old.reference
        if old and reference is None
        else read_signal(str(reference), column, time=time, **reading)
    )
    first = first_input(u0, len(wanted) - 1, **reading)
    limits = limits_from(None if old is None else old.limits, u_min=u_min, u_max=u_max, rate=rate)
    if isinstance(found, Source):
        build = functools.partial(Problem, found.plant) if found.fit is None else found.fit.problem
        return Spec(build(wanted, first, limits=limits), found.disturbance)
    if first is None:
        usual = found.problem.u0
        first = usual[0] if (usual == usual[0]).all() else usual
    return dataclasses.replace(
        found, problem=found.problem.replace(reference=wanted, u0=first, limits=limits)
    )


def _named(name: str, code: str | None, examples_disturbed: bool) -> Spec | Source:
    suffix = Path(name).suffix.lower()
    if suffix == ".json":
        own = None if code is None else load_object(code, (Plant, Problem))
        fit = load_fit(name, own.plant if isinstance(own, Problem) else own)
        return Source(fit.plant, None, fit, fit.disturbance)
    if code is not None:
        raise InputError(
            "--plant goes with the plant.json of a fit. Give other code as PROBLEM: file.py:name."
        )
    if suffix == ".toml":
        return load_spec(name)
    if suffix == ".py" or ".py:" in name:
        found = load_object(name, (Problem, Spec, Plant))
        return (
            Spec(found)
            if isinstance(found, Problem)
            else Source(found)
            if isinstance(found, Plant)
            else found
        )
    if name not in examples.BY_NAME:
        hint = "PROBLEM may also be a .toml spec, file.py:name, or the plant.json of a fit."
        raise InputError(f"{unknown('example', name, examples.BY_NAME)} {hint}")
    disturbance = examples.disturbance(name) if examples_disturbed else None
    return Spec(examples.BY_NAME[name](), disturbance, AdaptiveILC() if name == "paper" else None)


def _uncertainty(
    spec: Spec,
    w: Annotated[float | None, Option(help="The level of the disturbance.")] = None,
    delta: Annotated[float | None, Option(help="The level of the initial shift.")] = None,
    noise: Annotated[float | None, Option(help="The level of the measurement noise.")] = None,
    disturb: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Any other uncertainty: kind=gaussian, fade=0.9, plant.m=0.05."),
    ] = None,
    nominal: Annotated[bool, Option("--nominal", help="Drop the problem's own uncertainty.")] = False,
) -> Spec:
    disturbance = None if nominal else spec.disturbance
    levels = given(w=w, delta=delta, noise=noise) | _assignments("--disturb", disturb)
    spread = {key.removeprefix("plant."): levels.pop(key) for key in list(levels) if key.startswith("plant.")}
    if spread:
        earlier = getattr(disturbance, "params", None)
        levels["params"] = (earlier if isinstance(earlier, dict) else {}) | spread
    if levels:
        disturbance = (disturbance or Disturbance()).replace(**levels)
    return dataclasses.replace(spec, disturbance=disturbance)


def _learner(
    spec: Spec,
    learner: Annotated[
        str | None,
        Option(metavar="FILE|LAW", help="A learner.json, file.py:name, or a law such as PDILC or PDILC+Q."),
    ] = None,
    changes: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=VALUE", help="Change the learner: lam=2, gamma=0.8,0.2."),
    ] = None,
) -> Spec:
    chosen = spec.learner if learner is None else named_learner(learner)
    spec = dataclasses.replace(spec, learner=chosen)
    if changes:
        fields = _assignments("--set", changes)
        if "gamma" in fields and not isinstance(fields["gamma"], list):
            fields["gamma"] = [fields["gamma"]]
        spec = dataclasses.replace(spec, learner=concrete_learner(spec).replace(**fields))
    return spec


def named_learner(name: str) -> Learner | str:
    if name.endswith(".py") or ".py:" in name:
        return load_object(name, (Learner,))
    if Path(name).suffix or Path(name).is_file() or len(Path(name).parts) > 1:
        return load_learner(name)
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
