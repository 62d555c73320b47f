"""The errors and warnings that jilc gives."""

import difflib
import inspect
import sys
import warnings
from collections.abc import Iterable

from jilc.symbols import legible


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the CLI prints it and exits with 2."""

    def __str__(self) -> str:
        return legible(super().__str__(), sys.stdout, sys.stderr)


def warn(message: str) -> None:
    """Warn at the line of the user's own code that led here."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("jilc", "equinox"):
        level, frame = level + 1, frame.f_back
    warnings.warn(legible(message, sys.stderr), stacklevel=level)


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest as a suggestion."""
    names = list(known)
    near = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(names) or '(none)'}.")
