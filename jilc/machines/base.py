"""What every kind of machine offers. The machine's own process loads this file, so it leaves JAX alone."""

import abc
import dataclasses
import io
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jilc.atomic import write_atomically
from jilc.errors import InputError
from jilc.files.python_object import load_function

Trying = Callable[[np.ndarray], Any]
"""Runs one trial: from u(0..T-1) to y."""


class MachineError(RuntimeError):
    """The machine crashed, or ran out of time. The rig keeps its trials, and asks for the same input."""


class Wiring(NamedTuple):
    """What a machine is told of its rig: the channels, the sampling time, and a folder to work in."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: float | None
    folder: Path
    periodic: bool = False


class Machine(abc.ABC):
    """A machine that runs in a process of its own, which can crash or be ended without harm to the rig."""

    @abc.abstractmethod
    def started(self, wiring: Wiring) -> Trying:
        """It is called once, in that process. A fault in the description raises `InputError`."""


@dataclasses.dataclass(frozen=True)
class Function(Machine):
    """A function in a Python file, named as `file.py:name`."""

    target: str

    def started(self, wiring: Wiring) -> Trying:
        function = load_function(self.target)
        return lambda u: as_numbers(function(u))


def as_numbers(y: Any) -> np.ndarray:
    try:
        if y is not None and not np.iscomplexobj(y):
            return np.ma.filled(np.ma.array(y, dtype=float, copy=True), np.nan)
    except (TypeError, ValueError):
        pass
    raise InputError(f"The machine returned {y!r:.60}. It must return the output y(0..T), as real numbers.")


def described(error: BaseException) -> str:
    """One line, with the place in the machine's own code."""
    if isinstance(error, MachineError):
        return str(error)
    package = Path(__file__).parents[1]
    own = [f for f in traceback.extract_tb(error.__traceback__) if package not in Path(f.filename).parents]
    place = f" at {own[0].filename}, line {own[0].lineno}" if own else ""
    return f"The machine failed{place} with {type(error).__name__}: {str(error).rstrip('.')}."


def keep_answer(path: Path, y: np.ndarray | None) -> None:
    """The proof that a trial has run to its end. None stands for a log that the machine wrote itself."""
    file = io.BytesIO()
    np.savez(file, *([] if y is None else [y]))
    write_atomically(path, file.getvalue())


def read_answer(path: Path) -> np.ndarray | None:
    with np.load(path) as answer:
        return next(iter(answer.values()), None)
