"""Options that several commands share."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

from jilc.checks import Value
from jilc.cli.groups import Group, under
from jilc.errors import InputError
from jilc.files.python_object import load_object
from jilc.plants.base import Plant
from jilc.plants.channels import Channels
from jilc.plants.limits import Limits
from jilc.signals import as_input
from jilc.signals.channels import channels_with_units, read_channels, read_weights
from jilc.simulation.problem import Problem

DEFAULT_OUT = Path("jilc-out")

task, run, output = under("The task"), under("The runs"), under("Output")
_limit, _reading = under("The actuator's limits"), under("Reading signal files")

Out = Annotated[Path, output(metavar="DIR", help="The folder to write the files in.")]
Json = Annotated[bool, output("--json", help="Print the result as one JSON document, and nothing else.")]
Seed = Annotated[int, run(help="The seed of every random draw. The same seed gives the same result.")]
Column = Annotated[str | None, task(help="The reference's column, or one for each output, with commas.")]
FirstInput = Annotated[
    str | None, task(help="The input of the first trial: a number, one for each input, or a signal file.")
]
Weights = Annotated[
    str | None,
    task(help="Weights on the error: a file, columns of the reference's file, or a number for each output."),
]

_READING = Group(
    time=Annotated[
        str | None,
        _reading(
            help="The time's column, or none; its unit, as ms; or both, as 'clock [ms]'. Default: detected."
        ),
    ],
    decimal=Annotated[str | None, _reading(help="The decimal mark, a point or a comma. Default: detected.")],
    encoding=Annotated[str | None, _reading(help="The text encoding, such as cp1252. Default: detected.")],
    data_line=Annotated[
        int | None, _reading(metavar="N", help="The line of the first sample. Default: detected.")
    ],
    sheet=Annotated[str | None, _reading(help="A workbook's sheet. Default: the only one with numbers.")],
    resample=Annotated[
        bool | None,
        _reading("--resample", help="Interpolate a file whose times are uneven, or at another rate."),
    ],
)
_LIMITS = Group(
    u_min=Annotated[
        str | None,
        _limit(
            metavar="X",
            help=(
                "The lowest input that it can apply. "
                "Each limit may have a number for each input, with commas."
            ),
        ),
    ],
    u_max=Annotated[str | None, _limit(metavar="X", help="The highest input that it can apply.")],
    rate=Annotated[
        str | None, _limit(metavar="X", help="The largest change of the input from one sample to the next.")
    ],
)
_response = under("A frequency response")
_RESPONSE = Group(
    dt=Annotated[float | None, _response(help="The machine's sampling time in seconds.")],
    loop=Annotated[
        str | None,
        _response(help="What was measured: open (the plant alone), or closed (with its controller running)."),
    ],
    frf_columns=Annotated[
        str | None, _response(help="What each column holds, such as hz,db,deg. Default: from the header.")
    ],
    uncertainty=Annotated[float | None, _response(help="How far it may be off, as a share: 0.1 is 10%.")],
    continuous=Annotated[
        bool | None,
        _response(
            "--continuous/--sampled", help="Whether it lacks the input's hold. Default: the data decide."
        ),
    ],
)
Response = Annotated[dict[str, Any], _RESPONSE]
Reading = Annotated[dict[str, Any], _READING]
InputLimits = Annotated[dict[str, Any], _LIMITS]
Rest = Annotated[
    str | None, _limit(metavar="X", help="The input before a trial, where --rate starts. Default: 0.")
]


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {name: value for name, value in options.items() if value is not None}


def listed(texts: list[str] | None) -> list[str] | None:
    """The names in an option that takes commas, and may be repeated."""
    return [name.strip() for text in texts for name in text.split(",")] if texts else None


def numbers(text: str, kind: type = float) -> Any:
    """One number, or a list if there are commas. None if the text is something else."""
    try:
        found = [kind(part) for part in text.split(",")]
    except ValueError:
        return None
    return found if len(found) > 1 else found[0]


def required_numbers(option: str, text: str, kind: type = float) -> Any:
    if (found := numbers(text, kind)) is None:
        whole = "whole " * (kind is int)
        raise InputError(
            f"--{option.replace('_', '-')} takes a {whole}number, or one for each channel with commas, not "
            f"{text!r}."
        )
    return found


def limits_from(base: Limits | None, changes: dict[str, Any]) -> Limits | None:
    changes = {name: required_numbers(name, text) for name, text in changes.items()}
    return dataclasses.replace(base or Limits(), **changes) if changes else base


def first_input(
    u0: str | None, horizon: int, dt: float | None, reading: dict[str, Any], channels: Channels
) -> Value | None:
    """What --u0 names: numbers, or a signal file."""
    if u0 is None or numbers(u0) is not None:
        return u0 and numbers(u0)
    shared: dict[str, Any] = shared_reading(reading) | {"dt": dt, "expected": (horizon, horizon + 1)}
    with _further_file():
        read = read_channels(u0, channels.inputs, option="the header", **shared)
    return as_input(read[0], horizon, u0, channels.u_shape)


def wanted_output(
    file: Path,
    column: str | None,
    weights: str | None,
    names: Sequence[str] | None,
    dt: float | None,
    reading: dict[str, Any],
    timed: bool = False,
) -> tuple[Value, Value, float | None, tuple[str, ...]]:
    """What --reference, --column and --weights name, the sampling time, and the reference's units.

    `names` are the outputs', if known. `timed` says that the caller keeps the sampling time.
    """
    within = weights if weights and numbers(weights) is None and not Path(weights).is_file() else None
    try:
        reference, read, units = channels_with_units(
            file, names, column, "--column", within, dt=dt, **reading
        )
    except InputError as error:
        if not any(words in str(error) for words in ("cell is empty", "not a finite number")):
            raise
        raise InputError(f"{error} If it does not matter, give it any value and zero --weights.") from error
    own = read.warned().dt if timed else read.dt
    found = (
        read_channels(file, None, within, dt=dt, **reading)[0]
        if within
        else weights_from(weights, names, dt or own, reading)
    )
    return reference, found, dt or own, units


def weights_from(
    weights: str | None, names: Sequence[str] | None, dt: float | None, reading: dict[str, Any]
) -> Value:
    if weights is None or numbers(weights) is not None:
        return weights and numbers(weights)
    with _further_file():
        return read_weights(weights, names, dt=dt, **shared_reading(reading))


def shared_reading(reading: dict[str, Any]) -> dict[str, Any]:
    """The options that hold for a command's further files too."""
    shared = {key: reading[key] for key in ("decimal", "encoding", "resample") if key in reading}
    return shared | ({"time": "s"} if reading.get("time") == "s" else {})


@contextlib.contextmanager
def _further_file() -> Iterator[None]:
    """Advice on options that do not reach this file would lead nowhere."""
    try:
        yield
    except InputError as error:
        if not (flags := sorted(set(re.findall(r"--time(?! s\))|--data-line|--sheet", str(error))))):
            raise
        raise InputError(
            f"{error} But here {' and '.join(flags)} would apply to the reference's file alone, so save this "
            "signal as a column of numbers in a file of its own."
        ) from error


def own_plant(name: str | None) -> Plant | None:
    """What --plant names: a plant, or a problem that has one."""
    found = None if name is None else load_object(name, (Plant, Problem))
    return found.plant if isinstance(found, Problem) else found


def require_folder(out: Path) -> None:
    """Fail before a long job, not after it."""
    existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so --out cannot be {out}. Give a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {existing}. Give another folder with --out.")


def names_a_file(learner: str) -> bool:
    """And not a law."""
    path = Path(learner)
    return bool(path.suffix) or path.is_file() or len(path.parts) > 1
