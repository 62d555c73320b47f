"""Options that several commands share."""

import dataclasses
import os
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jilc.checks import Value
from jilc.errors import InputError
from jilc.signals import as_input, read_signal
from jilc.simulation.limits import Limits

DEFAULT_OUT = Path("jilc-out")

Out = Annotated[Path, Option(metavar="DIR", help="The folder for the files.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document, and nothing else.")]
Seed = Annotated[int | None, Option(help="The seed of every random draw. Default: 0.")]

Time = Annotated[str | None, Option(help="The signal file's time column, or 'none'. Default: detected.")]
Decimal = Annotated[str | None, Option(help="The signal file's decimal mark. Default: detected.")]
Encoding = Annotated[str | None, Option(help="The signal file's text encoding. Default: detected.")]

UMin = Annotated[float | None, Option(help="The least input.")]
UMax = Annotated[float | None, Option(help="The greatest input.")]
Rate = Annotated[float | None, Option(help="The largest change of the input from one sample to the next.")]


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {name: value for name, value in options.items() if value is not None}


def limits_from(base: Limits | None, **options: float | None) -> Limits | None:
    changes = given(**options)
    return dataclasses.replace(base or Limits(), **changes) if changes else base


def first_input(u0: str | None, horizon: int, **reading: Any) -> Value | None:
    """What --u0 names: a number, or a signal file."""
    if u0 is None:
        return None
    try:
        return float(u0)
    except ValueError:
        return as_input(read_signal(u0, **reading), horizon, u0)


def require_folder(out: Path) -> None:
    """Fail before a long job, not after it."""
    existing = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing} is a file, so --out cannot be {out}. Give a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {existing}. Give another folder with --out.")
