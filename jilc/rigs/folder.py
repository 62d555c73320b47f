"""The folder of `jilc rig`: the rig's file, and the input files that a machine reads.

An input file is never out of date. It is moved away before the rig changes, and written afterwards, so a
crash leaves none, and the next command writes it.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

from jilc.checks import choice
from jilc.errors import InputError
from jilc.files.documents import read_document, write_document
from jilc.files.entries import entry_of
from jilc.files.locking import locked
from jilc.plants.base import Plant
from jilc.rigs.rig import Rig
from jilc.rigs.rig_file import NAME
from jilc.signals import write_signals

FORMAT, VERSION = "jilc.rig-folder", 1
EXTENSIONS = ("csv", "tsv", "txt", "npy", "npz", "mat")


class Layout(NamedTuple):
    """How the input files are written."""

    extension: str = "csv"
    header: bool = True


class Folder:
    """An open folder. It is valid while its lock is held."""

    def __init__(self, path: Path, rig: Rig, layout: Layout) -> None:
        self.path, self.rig, self.layout = path, rig, layout
        self.next_input = path / f"input.{layout.extension}"
        self.best_input = path / f"best-input.{layout.extension}"

    @classmethod
    @contextlib.contextmanager
    def created(cls, path: Path, rig: Rig, layout: Layout) -> Iterator[Self]:
        choice("format", layout.extension, EXTENSIONS)
        folder = cls(path, rig, layout)
        with locked(path / NAME):
            if (path / NAME).exists():
                raise InputError(
                    f"{path} already holds a rig, which is left as it is. Choose another folder."
                )
            for taken in filter(Path.exists, (folder.next_input, folder.best_input)):
                raise InputError(f"The rig would overwrite {taken}. Choose another folder.")
            write_document(path / "folder.json", FORMAT, VERSION, layout._asdict())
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
            if not (folder.best_input if folder.rig.stopped else folder.next_input).exists():
                with contextlib.suppress(InputError):  # The status must show on a full disk too.
                    folder.hand_out()
            yield folder

    def commit(self) -> None:
        """Store the rig, and then its input files."""
        aside = self.path / ".previous-input"
        with contextlib.suppress(FileNotFoundError):
            os.replace(self.next_input, aside)
        try:
            self.rig.save(self.path / NAME)
        except InputError:
            with contextlib.suppress(OSError):
                os.replace(aside, self.next_input)
            raise
        aside.unlink(missing_ok=True)
        self.best_input.unlink(missing_ok=True)
        try:
            self.hand_out()
        except InputError as error:
            raise InputError(f"{error} The rig itself is stored: `jilc rig ask` writes its input.") from error

    def hand_out(self) -> None:
        rig, header = self.rig, self.layout.header
        if rig.trials:
            write_signals(self.best_input, {"u": rig.best_input()}, header=header)
        if rig.stopped:
            self.next_input.unlink(missing_ok=True)
        else:
            write_signals(self.next_input, {"u": rig.ask()}, header=header)


def _layout(path: Path) -> Layout:
    if not path.exists():  # A rig that was saved from Python.
        return Layout()
    document = read_document(path, {FORMAT: VERSION})
    try:
        extension = choice("extension", entry_of(document, "extension"), EXTENSIONS)
        return Layout(extension, entry_of(document, "header", bool))
    except InputError as error:
        raise InputError(f"{path} is damaged: {error} Delete it to get CSV files.") from error
