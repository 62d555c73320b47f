"""Run a machine in a process of its own.

That process, not the rig's, stores each answer. So a trial that is under way when the rig's process is killed
still ends, and is kept. It holds a lock as long as it lives, so that the next run waits for it.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jilc.errors import InputError
from jilc.files.locking import locked
from jilc.machines.base import Machine, MachineError, Wiring, described, keep_answer
from jilc.machines.program import how_it_ended

LOCK = "machine"
_GRACE = 3.0
"""Seconds between the interrupt and the kill, in which a machine can come to rest."""
_TO_START = 60.0


def too_slow(timeout: float) -> MachineError:
    return MachineError(f"The machine gave no answer within the time-out of {timeout:g} s.")


class Worker:
    """The rig's end. `environment` is added to that of the machine's process."""

    def __init__(
        self, machine: Machine, wiring: Wiring, timeout: float | None, environment: dict[str, str]
    ) -> None:
        self._timeout, self._busy = timeout, False
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._process = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | environment,
            start_new_session=True,
        )
        threading.Thread(target=self._listen, daemon=True).start()
        try:
            self._ask((machine, wiring, timeout), None)
            self._ask("start", timeout and max(timeout, _TO_START))
        except BaseException:
            self.close()
            raise

    def run(self, u: np.ndarray, answer: Path) -> None:
        self._ask((u, answer), self._timeout)

    def close(self) -> None:
        """A machine that is in a trial is interrupted. Whatever it has started ends with it."""
        process = self._process
        try:
            if self._busy:
                _signal_group(process.pid, gently=True)
            with contextlib.suppress(OSError):
                process.stdin.close()  # type: ignore[union-attr]
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE)
        finally:
            if self._busy or process.poll() is None:
                _signal_group(process.pid, gently=False)
            process.wait()

    def _ask(self, request: object, timeout: float | None) -> None:
        self._busy = True
        _send(self._process.stdin, request)
        try:
            reply = self._replies.get(timeout=timeout)
        except queue.Empty:
            raise too_slow(timeout or 0) from None
        if isinstance(reply, EOFError):
            raise MachineError(f"The machine's process {how_it_ended(self._process.wait())}.")
        self._busy = False
        if reply is not None:
            raise reply

    def _listen(self) -> None:
        with self._process.stdout as replies:  # type: ignore[union-attr]
            for reply in _received(replies):
                self._replies.put(reply)
        self._replies.put(EOFError())


def _send(pipe: Any, message: object) -> None:
    with contextlib.suppress(OSError):  # The other end has died, which reading will show.
        pipe.write(pickle.dumps(message))
        pipe.flush()


def _received(pipe: IO[bytes]) -> Iterator[Any]:
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            yield pickle.load(pipe)


def _signal_group(leader: int, gently: bool) -> None:
    with contextlib.suppress(OSError):
        if sys.platform != "win32":
            os.killpg(leader, signal.SIGINT if gently else signal.SIGKILL)
        elif not gently:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)


@contextlib.contextmanager
def _watched(timeout: float | None) -> Iterator[None]:
    """The time-out holds even if the rig's process is no longer there to enforce it."""
    timers = [
        threading.Timer(timeout + graces * _GRACE, _signal_group, (os.getpid(), graces == 1))
        for graces in (1, 2)
        if timeout is not None
    ]
    for timer in timers:
        timer.start()
    try:
        yield
    finally:
        for timer in timers:
            timer.cancel()


def _serve() -> None:
    requests, replies = _received(os.fdopen(os.dup(0), "rb")), os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # What the machine prints is no part of a command's result.
    interrupted = threading.Event()

    def interrupt(*_: object) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        machine, wiring, timeout = next(requests)
        with locked(wiring.folder / LOCK):
            _send(replies, None)
            next(requests)
            with _watched(timeout and max(timeout, _TO_START)):
                trial = machine.started(wiring)
            _send(replies, None)
            for u, answer in requests:
                with _watched(timeout):
                    y = trial(u)
                if interrupted.is_set():  # The machine has caught it, so this is no whole trial.
                    return
                keep_answer(answer, y)
                _send(replies, None)
    except KeyboardInterrupt:
        _send(replies, KeyboardInterrupt())
    except InputError as error:
        _send(replies, InputError(str(error)))
    except (Exception, SystemExit) as error:
        _send(replies, MachineError(described(error)))


if __name__ == "__main__":
    _serve()
