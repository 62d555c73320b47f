"""Let `jilc tune` and `jilc compare` take a machine in place of PROBLEM."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection
from typing import Annotated, Any

import typer

from jilc.cli import options
from jilc.cli.groups import Command, Group, under, with_parameters
from jilc.cli.machine import MACHINE, named_machine
from jilc.cli.setting import _learner
from jilc.cli.terminal import progress_bar, say, warn
from jilc.errors import InputError
from jilc.files.learner_file import load_learner
from jilc.files.python_object import load_function
from jilc.machines.base import MachineError
from jilc.plants.base import Plant
from jilc.rigs.black_box import RUNS, BlackBox
from jilc.rigs.guards import RigStopped
from jilc.specs.spec import Spec

_box = under("The machine")
_PROBE = "An RMS change of input that is safe to try. Default: a twentieth of the range of the limits."
_BOX = Group(
    MACHINE,
    runs=Annotated[int | None, _box(metavar="N", help=f"The most trials to run on it. Default: {RUNS}.")],
    probe=Annotated[str | None, _box(metavar="X", help=_PROBE)],
    model=Annotated[
        str | None, _box(help="The kind to fit to it: linear, polynomial, nonlinear, mass or auto.")
    ],
    max_step=Annotated[str | None, _box(metavar="X", help="The largest change of input between its trials.")],
    y_min=Annotated[str | None, _box(metavar="X", help="Stop when its output falls below this.")],
    y_max=Annotated[str | None, _box(metavar="X", help="Stop when its output passes this.")],
)
_TASK = ("reference", "column", "weights", "u0", "clipping", "response", "reading", "learner", "changes")
_HELP = """

    Given --machine or --command, or a machine as PROBLEM, it explores that machine, fits a model, tunes on
    that, and checks the winner on the machine. The trials and the model go in the subfolder box.
    """
_INTERRUPTED = 130


def or_black_box(command: Command) -> Command:
    """`command` has the shared options, and wraps a function of the `Spec` that they describe."""
    parameters, job = inspect.signature(command).parameters, inspect.unwrap(command)
    own = list(inspect.signature(job).parameters)[1:]

    @functools.wraps(command)
    def wrapped(box: dict[str, Any], **given: Any) -> None:
        key = next(name for name in given if name.startswith("problem"))
        named = given[key] if isinstance(given[key], list) else [given[key] or ""]
        if "machine" not in box and len(named) == 1 and _is_machine(named[0]):
            box["machine"], given[key] = named[0], None
        if not box.keys() & {"machine", "command"}:
            _refuse(box, "goes with --machine or --command")
            return command(**given)
        unused = [name for name, value in given.items() if value and value != parameters[name].default]
        unused = [name for name in unused if name not in (*own, *_TASK)]
        _refuse([*unused, *given["response"].keys() - {"dt"}], "does not go with a machine. Leave it out")
        try:
            _run(job, _black_box(box, given), {name: given[name] for name in own}, given)
        except (MachineError, RigStopped) as error:
            warn(f"error: {error}" + " The same command goes on." * isinstance(error, MachineError))
            raise typer.Exit(1) from error
        except KeyboardInterrupt:
            warn("Interrupted. No trial is lost, and the same command goes on.")
            raise typer.Exit(_INTERRUPTED) from None

    wrapped.__doc__ = (command.__doc__ or "").rstrip() + _HELP
    box = inspect.Parameter("box", inspect.Parameter.KEYWORD_ONLY, annotation=Annotated[dict[str, Any], _BOX])
    return with_parameters(wrapped, [*parameters.values(), box])


def _is_machine(problem: str) -> bool:
    """A function that builds a problem takes no argument. A machine takes its input."""
    if ".py:" not in problem:
        return problem.lower().endswith(".fmu")
    try:
        function = load_function(problem)
        inspect.signature(function).bind()
    except TypeError:
        return not isinstance(function, Plant)
    except ValueError:  # Reading it as a problem says what is wrong.
        pass
    return False


def _refuse(names: Collection[str], why: str) -> None:
    for name in names:
        shown = "PROBLEM" if name.startswith("problem") else f"--{name.replace('_', '-')}"
        raise InputError(f"{shown} {why}.")


def _black_box(box: dict[str, Any], given: dict[str, Any]) -> BlackBox:
    options.require_folder(given["out"])
    files = given["reference"] if isinstance(given["reference"], list) else [given["reference"]]
    if len(files) != 1 or files[0] is None:
        raise InputError("A machine needs one reference. Give --reference FILE.")
    reading = given["reading"]
    names = None if "," in (given["column"] or "") else ("y",)
    wanted, weights, dt, units = options.wanted_output(
        files[0], given["column"], given["weights"], names, given["response"].get("dt"), reading, timed=True
    )
    numbers = ("probe", "max_step", "y_min", "y_max")
    build: Callable[..., BlackBox] = functools.partial(
        BlackBox,
        named_machine(box, reading=options.shared_reading(reading)),
        wanted,
        folder=given["out"] / "box",
        limits=options.limits_from(None, given["clipping"]),
        dt=dt,
        weights=weights,
        units=units if any(units) else None,
        **{name: options.required_numbers(name, box[name]) for name in numbers if name in box},
        **{name: box[name] for name in ("runs", "model", "timeout", "accept") if name in box},
    )
    channels = build()._exploration.channels
    return build(options.first_input(given["u0"], len(wanted) - 1, dt, reading, channels))


def _run(job: Command, box: BlackBox, own: dict[str, Any], given: dict[str, Any]) -> None:
    laws = options.listed(own.get("laws")) or list(filter(None, [given.get("learner")]))
    names = [law for law in laws if not options.names_a_file(law)]
    for file in (law for law in laws if law not in names and ".py" not in law):
        load_learner(file)  # A wrong path is to cost no runs.
    with contextlib.ExitStack() as stack:
        with progress_bar() as progress:
            model = stack.enter_context(box.explored(progress, laws=names, **own["options"]))
        spec = _learner(Spec(model.problem), given.get("learner"), given.get("changes"))
        code = 0
        try:
            job(dataclasses.replace(spec, problem=model), **own)  # type: ignore[arg-type]
        except typer.Exit as answer:
            code = answer.exit_code
    if not own["as_json"]:
        say(f"\n{model.check}\nThe trials and the model are in {given['out'] / 'box'}")
    raise typer.Exit(code)
