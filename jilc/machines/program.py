"""A machine that is a program: it reads a file with the input, and writes a log."""

import dataclasses
import os
import shlex
import shutil
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jilc.errors import InputError
from jilc.machines.base import Machine, MachineError, Trying, Wiring


@dataclasses.dataclass(frozen=True)
class Program(Machine):
    """A program that runs one trial, for `Rig.run` or a `BlackBox`. It exits with 0 once the log is written.

    Args:
        command: the program and its arguments, as a list or as one text with quotes. No shell reads it.
            The paths of the input and the log are added at the end, or replace `{input}` and `{log}`.
        input_format, log_format: the extensions of the two files.
        header, decimal: how the input is written, as for `signals.write_signals`.
        y, u: the log's columns with the output and with the applied input, as for `jilc rig tell`.
        reading: options for reading the log, as for `read_signal`.
    """

    command: str | Sequence[str | os.PathLike[str]]
    _: dataclasses.KW_ONLY
    input_format: str = "csv"
    log_format: str = "csv"
    header: bool = True
    decimal: str = "."
    y: str | None = None
    u: str | None = None
    reading: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.words:
            raise InputError("The command is empty. Give the program that runs a trial.")
        if not all(str(each).isalnum() for each in (self.input_format, self.log_format)):
            raise InputError("A format is a file's extension without the point, such as csv or mat.")

    @property
    def words(self) -> list[str]:
        if not isinstance(self.command, str):
            return [str(word) for word in self.command]
        try:  # On Windows, a backslash is part of a path.
            return shlex.split(self.command.replace("\\", "\\\\") if os.name == "nt" else self.command)
        except ValueError as error:
            raise InputError(f"Cannot read the command {self.command!r}: {error}. Check it.") from error

    def files(self, folder: Path) -> tuple[Path, Path]:
        """The input and the log."""
        return folder / f"input.{self.input_format}", folder / f"log.{self.log_format}"

    def started(self, wiring: Wiring) -> Trying:
        words, (given, log) = self.words, self.files(wiring.folder)
        if shutil.which(words[0]) is None:
            raise InputError(
                f"There is no program {words[0]!r} that can be run. Check its path and its permissions. "
                "A script may need its interpreter in front, as in: python trial.py"
            )
        for mark, path in (("{input}", given), ("{log}", log)):
            marked = any(mark in word for word in self.words)
            words = [word.replace(mark, str(path)) for word in words] if marked else [*words, str(path)]

        def trial(_: object) -> None:
            log.unlink(missing_ok=True)  # An earlier log must never pass for this one.
            with subprocess.Popen(words, stdin=subprocess.DEVNULL) as process:
                try:
                    code = process.wait()
                finally:
                    process.wait()  # It has been interrupted too, and may be bringing the machine to rest.
            if code:
                raise MachineError(f"{words[0]} {how_it_ended(code)}.")
            if not log.is_file():
                raise MachineError(f"{words[0]} wrote no log. It was to write {log}.")

        return trial


def how_it_ended(code: int) -> str:
    if code >= 0:
        return f"exited with {code}"
    return f"was ended by signal {-code} ({signal.strsignal(-code)})"
