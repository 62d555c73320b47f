"""Where a rig meets a machine: run a trial, and keep its answer on disk until the rig has stored it."""

import concurrent.futures
import contextlib
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jilc.atomic import PathLike, write_atomically
from jilc.checks import real
from jilc.errors import InputError
from jilc.files.locking import locked
from jilc.machines.base import (
    Function,
    Machine,
    MachineError,
    Wiring,
    as_numbers,
    described,
    keep_answer,
    read_answer,
)
from jilc.machines.fmu import FMU
from jilc.machines.program import Program
from jilc.machines.worker import LOCK, Worker, too_slow
from jilc.plants.channels import Channels
from jilc.rigs.journal import Journal
from jilc.rigs.log_file import Log, read_log
from jilc.signals.channels import identifier
from jilc.signals.writing import encoded, write_signals

AnyMachine = Callable[[np.ndarray], Any] | Machine | PathLike | Sequence[str]


def as_machine(given: AnyMachine) -> Machine | Callable[[np.ndarray], Any]:
    if isinstance(given, Machine) or callable(given):
        return given
    if isinstance(given, list | tuple):
        return Program(given)
    if isinstance(given, str | os.PathLike):
        if (name := os.fspath(given)).lower().endswith(".fmu"):
            return FMU(name)
        if name.endswith(".py") or ".py:" in name:
            return Function(name)
    raise InputError(
        f"{given!r:.60} is no machine. Give a function from u to y, file.py:name, an .fmu file, or a program "
        "as jilc.Program (--command)."
    )


def input_file(path: Path, channels: Channels, u: np.ndarray, header: bool, decimal: str) -> bytes:
    names = tuple(map(identifier, channels.inputs)) if path.suffix == ".mat" else channels.inputs
    return encoded(path, dict(zip(names, u.reshape(len(u), -1).T, strict=True)), header, decimal)


def beside(rig_file: Path) -> Path:
    """The bench's folder, for the rig in a file."""
    return rig_file.with_name(f"{rig_file.name}.run")


class Bench:
    """A machine, once it is started. Without a `folder`, answers do not outlive the bench."""

    def __init__(self, machine: AnyMachine, timeout: float | None, folder: Path | None) -> None:
        self._machine, self._lasting = as_machine(machine), folder is not None
        self._timeout = None if timeout is None else float(real("timeout", timeout, sign="positive"))
        self._open = contextlib.ExitStack()
        self._folder = Path(folder or self._open.enter_context(tempfile.TemporaryDirectory())).absolute()
        self._run: Callable[[np.ndarray, Path], None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def start(self, journal: Journal) -> bool:
        """It waits for any other run of this rig to end. False if the machine has started before."""
        idle, self._run = self._run is None, self._run or self._started(journal)
        return idle

    def measured(self, journal: Journal, u: np.ndarray) -> Log:
        """The coming trial's log. If an earlier run got it but did not store it, the machine is spared."""
        assert self._run is not None
        machine, channels = self._machine, journal.channels
        digest = hashlib.sha256(np.concatenate([u, journal.reference], axis=None).tobytes()).hexdigest()
        answer = self._folder / f"answer-{len(journal.records)}-{digest[:16]}.npz"
        if not answer.exists():
            self.forget()
            if isinstance(machine, Program):
                path = machine.files(self._folder)[0]
                write_atomically(path, input_file(path, channels, u, machine.header, machine.decimal))
            self._run(u, answer)
        if (y := read_answer(answer)) is not None:
            return Log(y, None, False, ())
        try:
            if not isinstance(machine, Program):
                raise InputError("The last answer is that of another kind of machine. Run again.")
            log = machine.files(self._folder)[1]
            return read_log(log, channels, len(u), journal.dt, machine.y, machine.u, **machine.reading)
        except InputError:
            self.forget()
            raise

    def forget(self) -> None:
        """The rig has stored the answer, or refused it."""
        for answer in self._folder.glob("answer-*.npz"):
            answer.unlink(missing_ok=True)

    def set_aside(self, log: Log, channels: Channels) -> Path | None:
        """A file with a log that was refused, if one can be kept. The trial will run again."""
        self.forget()
        if not self._lasting:
            return None
        if isinstance(self._machine, Program):
            path = self._machine.files(self._folder)[1]
            return path.replace(path.with_stem("refused"))
        with contextlib.suppress(ValueError, TypeError):
            columns = dict(zip(channels.outputs, log.y.reshape(len(log.y), -1).T, strict=True))
            write_signals(path := self._folder / "refused.csv", columns)
            return path
        return None

    def _started(self, journal: Journal) -> Callable[[np.ndarray, Path], None]:
        self._folder.mkdir(parents=True, exist_ok=True)
        if not isinstance(machine := self._machine, Machine):
            self._open.enter_context(locked(self._folder / LOCK))
            return lambda u, answer: keep_answer(answer, as_numbers(_called(machine, u, self._timeout)))
        channels = journal.channels
        wiring = Wiring(channels.inputs, channels.outputs, journal.dt, self._folder, journal.periodic)
        # A simulator in JAX computes as it would in this process.
        precision = {"JAX_ENABLE_X64": "1"} if jax.config.read("jax_enable_x64") else {}
        worker = Worker(machine, wiring, self._timeout, precision if isinstance(machine, Function) else {})
        self._open.callback(worker.close)
        return worker.run


def _called(function: Callable[[np.ndarray], Any], u: np.ndarray, timeout: float | None) -> Any:
    """A function in this process cannot be ended. After a time-out, its thread is left behind."""
    result: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def call() -> None:
        try:
            result.set_result(function(u.copy()))
        except BaseException as error:
            result.set_exception(error)

    if timeout is None:
        call()
    else:
        threading.Thread(target=call, daemon=True).start()
        if concurrent.futures.wait([result], timeout).not_done:
            raise too_slow(timeout)
    if isinstance(error := result.exception(), Exception | SystemExit):
        raise MachineError(described(error)) from error
    return result.result()
