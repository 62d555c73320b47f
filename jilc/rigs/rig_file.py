"""A rig as one JSON file, which is replaced whole: a crash leaves the old trials or the new.

A small rig's trials are in that file. A large one's are in its archive, and the file only lists them.
"""

import dataclasses
import hashlib
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jilc.atomic import PathLike
from jilc.errors import InputError
from jilc.files.documents import read_document, write_document
from jilc.files.entries import array_of, entry_of
from jilc.files.forecast_entry import forecast_in, forecast_to_dict
from jilc.files.learner_file import learner_from_dict, learner_to_dict, limits_in, version_for
from jilc.files.locking import locked
from jilc.learners.alignment import fitted_to
from jilc.plants.base import as_sampling_time
from jilc.plants.channels import Channels
from jilc.rigs.archive import Archive
from jilc.rigs.guards import within
from jilc.rigs.journal import Journal, Move, Trial
from jilc.rigs.learning import first_input_of
from jilc.rigs.safeguards import Safeguards
from jilc.simulation.arguments import first_input
from jilc.simulation.periods import as_repetition

FORMAT, VERSION = "jilc.rig", 7
NAME = "rig.json"
_ARCHIVED, _MOVES, _GUARDED, _PERIODIC = 3, 4, 5, 7
_MOST_TRIALS, _MOST_SAMPLES = 64, 20_000
_STATE_LAYOUT = 2
"""Raise it when the state of a built-in law changes its meaning but not its shapes."""


class Stamp(NamedTuple):
    """A file, as it was when a rig last read or wrote it."""

    path: str
    digest: str


def write_rig(path: PathLike, journal: Journal, last: Stamp | None, state: list[np.ndarray] | None) -> Stamp:
    """`state` holds the leaves of the learner's state after the last trial, if that is at hand."""
    records, own = journal.records, version_for(journal.learner)
    version = own if journal.is_regular and journal.moves[0].weights is None else _MOVES
    version = version if journal.guards.are_plain(journal.channels) and not journal.forecast else _GUARDED
    version = _PERIODIC if journal.periodic else max(version, own)
    task: dict[str, Any] = {"reference": journal.reference}
    if version >= _MOVES:
        moves = [
            vars(move) | {"u0": first_input_of(journal, index)} for index, move in enumerate(journal.moves)
        ]
        task = {"learner_version": own, "moves": moves}
    if version >= _GUARDED:
        task |= journal.guards._asdict() | {
            "forecast": journal.forecast and forecast_to_dict(journal.forecast)
        }
    if version >= _PERIODIC:
        task |= {"periodic": journal.periodic, "settle": journal.settle}
    body: dict[str, Any] = {
        "learner": learner_to_dict(journal.learner),
        **task,
        "limits": None if journal.limits is None else dataclasses.asdict(journal.limits),
        "growth_limit": journal.guards.growth_limit,
        "dt": journal.dt,
        "next_input": journal.next_input,
        "count": len(records),
    }
    path = _file(path)
    with locked(path):
        now = _stamp(path)
        if last is not None and now.digest and now.path == last.path and now != last:
            raise InputError(
                f"{path} has changed since this rig read it, and saving would lose that change. Load it "
                "again, or save to another file."
            )
        if len(records) <= _MOST_TRIALS and len(records) * journal.reference[1:].size <= _MOST_SAMPLES:
            write_document(
                path, FORMAT, version, body | {"trials": [_trial_entry(each, version) for each in records]}
            )
            return _stamp(path)
        archive = Archive(path)
        body |= {
            "learner_version": own,
            "index": archive.store(records, version),
            "state_layout": _STATE_LAYOUT,
        }
        body["state"] = archive.store_state(state) if state else None
        write_document(path, FORMAT, max(version, _ARCHIVED), body)
        archive.drop_states(but=body["state"])
        return _stamp(path)


def read_rig(path: PathLike) -> tuple[Journal, Stamp, list[np.ndarray] | None]:
    path = _file(path)
    stamp = _stamp(path)  # Before the reading, so that a change in between counts as a change.
    document = read_document(path, {FORMAT: VERSION})
    try:
        archive, name = Archive(path), document.get("state")
        current = isinstance(name, str) and document.get("state_layout") == _STATE_LAYOUT
        return _journal(document, archive), stamp, archive.state(str(name)) if current else None
    except InputError as error:
        raise InputError(f"Cannot load the rig in {path}: {error} If it is damaged, restore it.") from error


def _file(path: PathLike) -> Path:
    return Path(path) / NAME if os.path.isdir(path) else Path(path)


def _stamp(path: Path) -> Stamp:
    try:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest() if path.is_file() else ""
    except OSError:
        digest = ""
    return Stamp(os.path.realpath(path), digest)


def _trial_entry(trial: Trial, version: int) -> dict[str, Any]:
    applied = None if np.array_equal(trial.u, trial.asked) else trial.u
    signals = {"asked": trial.asked, "applied": applied, "y": trial.y}
    later = {"length": trial.length, "move": trial.move} if version >= _MOVES else {}
    return {"note": trial.note, "undone": trial.undone} | later | signals


def _journal(document: dict[str, Any], archive: Archive) -> Journal:
    archived, with_moves = (
        document["version"] >= _ARCHIVED and "index" in document,
        document["version"] >= _MOVES,
    )
    version = entry_of(document, "learner_version" if archived or with_moves else "version", int)
    learner = learner_from_dict(entry_of(document, "learner"), version)
    channels = learner._axes.channels
    if not (entries := entry_of(document, "moves", list) if with_moves else [document]):
        raise InputError("it has no reference.")
    moves = tuple(_move(entry, channels, with_moves) for entry in entries)
    periodic, settle = False, None
    if document["version"] >= _PERIODIC:
        periodic, settle, _ = as_repetition(entry_of(document, "periodic"), entry_of(document, "settle"))
    learner = fitted_to(learner, moves[0].horizon, 0, learner.axes, periodic)
    limits, following = entry_of(document, "limits", dict | None), entry_of(document, "next_input")
    if (limits := None if limits is None else limits_in(limits)) is not None:
        limits.check_inputs(channels.u_shape)
    if following is not None:
        following = array_of(document, "next_input", (moves[-1].horizon, *channels.u_shape))
        # A period goes on from the one before, and not from rest.
        own = dataclasses.replace(limits, rest=following[0]) if limits and periodic else limits
        following = within(own, following, periodic)
    guarded = document["version"] >= _GUARDED
    bounds: list[Any] = [
        array_of(document, name, (-1,), infinite=True) for name in ("max_step", "y_min", "y_max") * guarded
    ]
    rest = [entry_of(document, "units", list), entry_of(document, "resumed", int)] if guarded else []
    guards = Safeguards.of(channels, array_of(document, "growth_limit", infinite=True), *bounds, *rest)
    forecast = forecast_in(document["forecast"]) if guarded and entry_of(document, "forecast") else None
    dt, count = as_sampling_time(entry_of(document, "dt")), entry_of(document, "count", int)
    journal = Journal(learner, moves, limits, guards, dt, following, (), forecast, periodic, settle)
    if archived:
        records = archive.trials(document["index"], count, document["version"])
        for trial in records:
            _check_place(journal, trial.length, trial.move)
    else:
        records = tuple(_trial(journal, entry, with_moves) for entry in entry_of(document, "trials", list))
    if len(records) != count:
        raise InputError(f"it holds {len(records)} trials, but its 'count' is {count}.")
    if following is None and all(trial.undone for trial in records):
        raise InputError("it has neither a trial nor a 'next_input'.")
    return dataclasses.replace(journal, records=records)


def _move(entry: Any, channels: Channels, whole: bool) -> Move:
    reference = array_of(entry, "reference", (-1, *channels.y_shape))
    inputs = first_input(None, len(reference) - 1, channels.u_shape).shape
    if not whole:
        return Move(reference)
    weights = (
        None
        if entry_of(entry, "weights") is None
        else array_of(entry, "weights", reference.shape, sign="non-negative")
    )
    return Move(
        reference,
        weights,
        array_of(entry, "u0", inputs),
        None if entry_of(entry, "left") is None else array_of(entry, "left", inputs),
    )


def _check_place(journal: Journal, length: Any, move: Any) -> None:
    if type(move) is not int or not 0 <= move < len(journal.moves):
        raise InputError(f"a trial's 'move' cannot be {move!r:.40}.")
    if length is not None and (type(length) is not int or not 0 < length < journal.moves[move].horizon):
        raise InputError(f"a trial's 'length' cannot be {length!r:.40}.")


def _trial(journal: Journal, entry: Any, with_moves: bool) -> Trial:
    length, move = (entry_of(entry, "length"), entry_of(entry, "move")) if with_moves else (None, 0)
    _check_place(journal, length, move)
    horizon, channels = journal.moves[move].horizon, journal.channels
    asked, y = (
        array_of(entry, "asked", (horizon, *channels.u_shape)),
        array_of(entry, "y", (-1, *channels.y_shape)),
    )
    if len(y) - (length or horizon) not in (0, 1):
        raise InputError(f"a stored trial has {len(y)} samples of y, but ran for {length or horizon} steps.")
    applied = asked if entry_of(entry, "applied") is None else array_of(entry, "applied", asked.shape)
    return journal.trial(
        asked, applied, y, entry_of(entry, "note", str), entry_of(entry, "undone", bool), length, move
    )
