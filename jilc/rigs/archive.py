"""The folder beside a large rig's file: a file for each trial, and the learner's latest state.

Files are named by their content and never change. They are written before the rig's file names them, so a
crash leaves at most one that nothing names.
"""

import contextlib
import hashlib
import io
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jilc.atomic import write_atomically
from jilc.errors import InputError
from jilc.files.entries import array_of, entry_of
from jilc.held_files import explained, patiently
from jilc.rigs.journal import Trial

_SIGNALS = ("asked", "u", "y")
_TEXTS = ("digest", "output_digest", "note")
_SINCE_4 = ("length", "move")
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile)


class Archive:
    def __init__(self, rig_file: Path) -> None:
        whole = Path(os.path.realpath(rig_file))
        self.folder = whole.with_name(f"{whole.name}.trials")

    def store(self, trials: tuple[Trial, ...], version: int) -> dict[str, Any]:
        """Write those that are not there yet. It returns the index of them all."""
        present = self._names()
        for trial in trials:
            if f"{trial.digest}.npz" not in present:
                applied = {} if np.array_equal(trial.u, trial.asked) else {"u": trial.u}
                write_atomically(
                    self.folder / f"{trial.digest}.npz", _packed(asked=trial.asked, y=trial.y, **applied)
                )
        return {
            key: [getattr(trial, key) for trial in trials]
            for key in (*_TEXTS, "undone", "rms_error", "max_error", *_SINCE_4 * (version > 3))
        }

    def trials(self, index: Any, count: int, version: int) -> tuple[Trial, ...]:
        """Their signals are read only when they are used."""
        columns: dict[str, Any] = {key: entry_of(index, key, list) for key in (*_TEXTS, "undone")}
        for key, column in columns.items():
            if len(column) != count or {type(x) for x in column} - {bool if key == "undone" else str}:
                raise InputError(f"the index's {key!r} does not match its 'count' of {count} trials.")
        for key in ("rms_error", "max_error"):
            columns[key] = array_of(index, key, (count,), sign="non-negative", infinite=True).tolist()
        for key in _SINCE_4 * (version > 3):
            if len(columns.setdefault(key, entry_of(index, key, list))) != count:
                raise InputError(f"the index's {key!r} does not match its 'count' of {count} trials.")
        if missing := {f"{digest}.npz" for digest in columns["digest"]} - self._names():
            raise InputError(
                f"{len(missing)} of its trials are missing from {self.folder}. That folder belongs to the "
                "rig: move, rename or copy the two together."
            )
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        return tuple(_Stored.of(self.folder, row) for row in rows)

    def store_state(self, leaves: list[np.ndarray]) -> str:
        content = _packed(**{f"leaf{i}": leaf for i, leaf in enumerate(leaves)})
        name = _state_name(content)
        write_atomically(self.folder / name, content)
        return name

    def state(self, name: str) -> list[np.ndarray] | None:
        """None if it is lost or damaged. Replaying the trials then rebuilds it."""
        with contextlib.suppress(*_UNREADABLE):
            if name in self._names() and _state_name(content := (self.folder / name).read_bytes()) == name:
                with np.load(io.BytesIO(content), allow_pickle=False) as file:
                    return [file[f"leaf{i}"] for i in range(len(file.files))]
        return None

    def drop_states(self, but: str | None) -> None:
        for name in self._names():
            if name.startswith("state-") and name != but:
                with contextlib.suppress(OSError):
                    (self.folder / name).unlink()

    def _names(self) -> set[str]:
        try:
            return set(os.listdir(self.folder))
        except OSError:
            return set()


class _Stored(Trial):
    @classmethod
    def of(cls, folder: Path, row: dict[str, Any]) -> Trial:
        trial = cls.__new__(cls)
        vars(trial).update(row, _path=os.path.join(folder, f"{row['digest']}.npz"))
        return trial

    def __getattr__(self, name: str) -> Any:
        if name not in _SIGNALS:
            raise AttributeError(name)
        try:
            with (
                patiently(lambda: open(self._path, "rb")) as handle,
                np.load(handle, allow_pickle=False) as file,
            ):
                asked, y = file["asked"], file["y"]
                read = Trial(asked, file.get("u", asked), y, 0.0, 0.0)
            if read.digest != self.digest:
                raise ValueError("its content has changed")
        except _UNREADABLE as error:
            cause = explained(error, self._path, "Restore it.")
            raise InputError(f"The rig's trial in {self._path} cannot be read: {cause}") from error
        signal = getattr(read, name)
        signal.setflags(write=False)
        return signal


def _packed(**arrays: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _state_name(content: bytes) -> str:
    return f"state-{hashlib.sha256(content).hexdigest()[:32]}.npz"
