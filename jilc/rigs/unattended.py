"""Run a rig's trials on a machine, with nobody there to type."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError, warn
from jilc.learners.outlook import Outlook
from jilc.rigs.bench import AnyMachine, Bench, beside
from jilc.rigs.ending import Ending, Goal
from jilc.rigs.journal import Journal
from jilc.rigs.log_file import Log
from jilc.rigs.rig_file import NAME, Stamp

Progress = Callable[[float, str], None]
_CREEP = 0.01


class Refused(InputError):
    """The machine ran a trial, but the rig did not take its log."""


class Learning(Protocol):
    """What a run needs of a `Rig`."""

    _journal: Journal
    _stamp: Stamp | None

    @property
    def outlook(self) -> Outlook | None: ...
    @property
    def tell(self) -> Callable[..., None]: ...
    def ask(self) -> np.ndarray: ...
    def save(self, path: PathLike) -> None: ...


def run_saving(
    rig: Learning,
    machine: AnyMachine,
    goal: Goal,
    timeout: float | None,
    accept: bool,
    save: PathLike | None,
    progress: Progress | None,
) -> Ending:
    """`Rig.run`."""
    path = None if save is None else Path(save, NAME) if os.path.isdir(save) else Path(save)
    with Bench(machine, timeout, path and beside(path)) as bench:
        if path is not None:
            if not path.exists():
                bench.forget()
            elif rig._stamp is None or os.path.realpath(rig._stamp.path) != os.path.realpath(path):
                raise InputError(
                    f"{path} holds another rig, whose trials would be lost. To go on with it, use "
                    "jilc.Rig.load. Otherwise save to another file."
                )
        ending = run_trials(rig, bench, goal, accept, lambda: rig.save(path) if path else None, progress)
    if path is not None and not path.exists():  # There was nothing left to run.
        rig.save(path)
    if ending.reason == "guard":
        warn(ending.text)
    return ending


def run_trials(
    rig: Learning,
    bench: Bench,
    goal: Goal,
    accept: bool,
    store: Callable[[], object],
    progress: Progress | None,
) -> Ending:
    """`store` is called after each trial. Until it has returned, the bench keeps that trial's log."""
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function of (fraction, text).")
    while (ending := goal.ending(rig._journal, rig.outlook)) is None:
        journal, u = rig._journal, rig.ask()
        if bench.start(journal):
            store()  # It refuses if another run has gone on meanwhile, so that no outdated input is applied.
        log = bench.measured(journal, u)
        repeat = accept or _may_repeat(journal, u, log) or None
        with _uninterrupted():
            try:
                rig.tell(log.y, log.u, repeat=repeat, accept=accept, units=log.units or None)
            except InputError as error:
                kept = bench.set_aside(log, journal.channels)
                where = f" The log is in {kept}." if kept else ""
                raise Refused(f"Trial {len(journal.trials)} was not taken. {error}{where}") from error
            store()
            bench.forget()
        if progress is not None:
            trials = rig._journal.current
            text = f"{len(trials)} of {goal.trials} trials, RMS error {trials[-1].rms_error:.3g}"
            progress(len(trials) / goal.trials, text)
    return ending


def _may_repeat(journal: Journal, u: np.ndarray, log: Log) -> bool:
    """Whether a log that equals an earlier one is likelier the machine's answer than a stale buffer.

    A simulator repeats itself in a dead band, which the guard for a dead sensor watches, and when the input
    only creeps within a step of the sensor.
    """
    if not (trials := journal.current) or np.array_equal(log.y, trials[0].y):
        return True
    return bool(np.all(np.abs(u - trials[-1].asked) <= _CREEP * np.abs(u).max(axis=0, keepdims=True)))


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """The first Ctrl-C waits until the block has ended. A second does not."""
    usual: Any = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    pressed: list[tuple[Any, ...]] = []

    def wait(*arguments: Any) -> None:
        pressed.append(arguments)
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, wait)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    for arguments in pressed:
        usual(*arguments)
