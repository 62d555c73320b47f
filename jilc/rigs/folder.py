"""The folder of `jilc rig`: the rig's file, and the input files that a machine reads.

An input file is never out of date. It is moved away before the rig changes, and written afterwards, so a
crash leaves none, and the next command writes it. The best input is a side file: a failure to write it is
reported, and holds nothing up.
"""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from jilc.atomic import write_atomically
from jilc.checks import choice
from jilc.errors import InputError
from jilc.files.documents import read_document, write_document
from jilc.files.entries import entry_of
from jilc.files.locking import locked
from jilc.held_files import explained, patiently
from jilc.plants.base import Plant
from jilc.rigs.bench import input_file
from jilc.rigs.rig import Rig
from jilc.rigs.rig_file import NAME

FORMAT, VERSION = "jilc.rig-folder", 2
EXTENSIONS = ("csv", "tsv", "txt", "npy", "npz", "mat")


class Layout(NamedTuple):
    """How the input files are written."""

    extension: str = "csv"
    header: bool = True
    decimal: str = "."


class Folder:
    """An open folder. It is valid while its lock is held."""

    def __init__(self, path: Path, rig: Rig, layout: Layout) -> None:
        self.path, self.rig, self.layout = path, rig, layout
        self.next_input = path / f"input.{layout.extension}"
        self.best_input = path / f"best-input.{layout.extension}"

    @classmethod
    @contextlib.contextmanager
    def created(cls, path: Path, rig: Rig, layout: Layout) -> Iterator[Self]:
        folder = cls(path, rig, _checked(layout))
        folder._encoded(
            folder.next_input, rig.ask()
        )  # Refuse names that the format cannot hold, before any file.
        with locked(path / NAME):
            if (path / NAME).exists():
                raise InputError(
                    f"{path} already holds a rig, which is left as it is. Choose another folder."
                )
            for taken in filter(Path.exists, (folder.next_input, folder.best_input)):
                raise InputError(f"The rig would overwrite {taken}. Choose another folder.")
            folder.lay_out(layout)
            folder.commit()
            yield folder

    @classmethod
    @contextlib.contextmanager
    def opened(cls, path: Path, plant: Plant | None = None) -> Iterator[Self]:
        path = path.parent if path.name == NAME else path
        if not (path / NAME).is_file():
            raise InputError(f"There is no rig in {path}. Check the path, or make one with `jilc rig start`.")
        with locked(path / NAME):
            folder = cls(path, Rig.load(path / NAME, plant), _layout(path / "folder.json"))
            if not folder.next_input.exists():
                with contextlib.suppress(InputError):  # The status must show on a full disk too.
                    folder.hand_out()
            yield folder

    def lay_out(self, layout: Layout) -> None:
        self.layout, entries = _checked(layout), layout._asdict()
        if layout.decimal == ".":  # Version 1 has no other mark.
            del entries["decimal"]
        write_document(self.path / "folder.json", FORMAT, VERSION if "decimal" in entries else 1, entries)

    def commit(self) -> None:
        """Store the rig, and then its next input."""
        aside = self.path / f".previous-input-{secrets.token_hex(4)}"
        try:
            patiently(lambda: os.replace(self.next_input, aside))
        except FileNotFoundError:
            pass
        except OSError as error:
            if not self.rig.stopped:  # A stop must be stored and told, and `tidy` warns of this file.
                cause = explained(error, self.next_input, "Check the folder's permissions.")
                raise InputError(f"Cannot replace {self.next_input}: {cause} {self._unchanged}") from error
        try:
            self.rig.save(self.path / NAME)
        except InputError as error:
            with contextlib.suppress(OSError):
                os.replace(aside, self.next_input)
            raise InputError(f"{error} {self._unchanged}") from error
        for old in (*self.path.glob(".previous-input*"), self.best_input):
            with contextlib.suppress(OSError):
                old.unlink()
        try:
            self.hand_out()
        except InputError as error:
            raise InputError(f"{error} The rig itself is stored: `jilc rig ask` writes its input.") from error

    def hand_out(self) -> None:
        if not self.rig.stopped:
            self._write(self.next_input, self.rig.ask())

    def tidy(self) -> dict[Path, str]:
        """Update the best input, and remove a stopped rig's next one. Returns what is stale, and why."""
        rig, stale = self.rig, {}
        try:
            if rig._journal.current:
                self._write(self.best_input, rig.best_input())
            else:
                _remove(self.best_input)
        except InputError as error:
            stale[self.best_input] = f"{error} It is out of date until `jilc rig ask` has run."
        try:
            if rig.stopped:
                _remove(self.next_input)
        except InputError as error:
            stale[self.next_input] = f"{error} Do not run it: the rig has stopped."
        return stale

    @property
    def _unchanged(self) -> str:
        stop = f" But stop the machine. {self.rig.stopped}" if self.rig.stopped else ""
        return f"The rig is as it was, so repeat the command.{stop}"

    def _encoded(self, path: Path, u: np.ndarray) -> bytes:
        return input_file(path, self.rig.channels, u, self.layout.header, self.layout.decimal)

    def _write(self, path: Path, u: np.ndarray) -> None:
        """A file that is up to date is left alone, so it may stay open elsewhere."""
        content = self._encoded(path, u)
        with contextlib.suppress(OSError):
            if path.stat().st_size == len(content) and path.read_bytes() == content:
                return
        write_atomically(path, content)


def _remove(path: Path) -> None:
    try:
        patiently(lambda: path.unlink(missing_ok=True))
    except OSError as error:
        raise InputError(f"Cannot remove {path}: {explained(error, path, 'Delete it.')}") from error


def _checked(layout: Layout) -> Layout:
    choice("format", layout.extension, EXTENSIONS)
    choice("decimal mark", layout.decimal, (".", ","))
    return layout


def _layout(path: Path) -> Layout:
    if not path.exists():  # A rig that was saved from Python.
        return Layout()
    document = read_document(path, {FORMAT: VERSION})
    try:
        decimal = entry_of(document, "decimal") if document["version"] > 1 else "."
        return _checked(Layout(entry_of(document, "extension"), entry_of(document, "header", bool), decimal))
    except InputError as error:
        raise InputError(f"{path} is damaged: {error} Delete it to get CSV files.") from error
