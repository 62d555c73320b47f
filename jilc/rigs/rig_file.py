"""A rig as one JSON file, which is replaced whole: a crash leaves the old trials or the new."""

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
from jilc.files.learner_file import learner_from_dict, learner_to_dict, version_for
from jilc.files.locking import locked
from jilc.learners.alignment import fitted_to
from jilc.plants.base import as_sampling_time
from jilc.rigs.guards import as_growth_limit, within
from jilc.rigs.journal import Journal, Trial
from jilc.signals.lengths import as_output
from jilc.simulation.limits import Limits
from jilc.simulation.problem import reference_and_input

FORMAT, VERSION = "jilc.rig", 2
NAME = "rig.json"


class Stamp(NamedTuple):
    """A file, as it was when a rig last read or wrote it."""

    path: str
    digest: str


def write_rig(path: PathLike, journal: Journal, last: Stamp | None) -> Stamp:
    body = {
        "learner": learner_to_dict(journal.learner),
        "reference": journal.reference,
        "limits": None if journal.limits is None else dataclasses.asdict(journal.limits),
        "growth_limit": journal.growth_limit,
        "dt": journal.dt,
        "next_input": journal.next_input,
        "count": len(journal.records),
        "trials": [_trial_entry(trial) for trial in journal.records],
    }
    path = _file(path)
    with locked(path):
        now = _stamp(path)
        if last is not None and now.digest and now.path == last.path and now != last:
            raise InputError(
                f"{path} has changed since this rig read it, and saving would lose that change. Load it "
                "again, or save to another file."
            )
        write_document(path, FORMAT, version_for(journal.learner), body)
        return _stamp(path)


def read_rig(path: PathLike) -> tuple[Journal, Stamp]:
    path = _file(path)
    stamp = _stamp(path)  # Before the reading, so that a change in between counts as a change.
    document = read_document(path, {FORMAT: VERSION})
    try:
        return _journal(document), stamp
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


def _trial_entry(trial: Trial) -> dict[str, Any]:
    applied = None if np.array_equal(trial.u, trial.asked) else trial.u
    signals = {"asked": trial.asked, "applied": applied, "y": trial.y}
    return {"note": trial.note, "undone": trial.undone} | signals


def _journal(document: dict[str, Any]) -> Journal:
    reference, zeros = reference_and_input(array_of(document, "reference", (-1,)), None)
    learner = fitted_to(learner_from_dict(entry_of(document, "learner"), document["version"]), len(zeros), 0)
    limits, following = entry_of(document, "limits", dict | None), entry_of(document, "next_input")
    if limits is not None:
        limits = Limits(*(array_of(limits, f.name, infinite=True) for f in dataclasses.fields(Limits)))
    if following is not None:
        following = within(limits, array_of(document, "next_input", zeros.shape))
    growth_limit = as_growth_limit(float(array_of(document, "growth_limit", infinite=True)))
    dt, entries = as_sampling_time(entry_of(document, "dt")), entry_of(document, "trials", list)
    if len(entries) != entry_of(document, "count", int):
        raise InputError(f"it holds {len(entries)} trials, but its 'count' is {document['count']}.")
    journal = Journal(learner, reference, limits, growth_limit, dt, following)
    records = tuple(_trial(journal, entry) for entry in entries)
    if following is None and all(trial.undone for trial in records):
        raise InputError("it has neither a trial nor a 'next_input'.")
    return dataclasses.replace(journal, records=records)


def _trial(journal: Journal, entry: Any) -> Trial:
    asked, y = array_of(entry, "asked", (journal.horizon,)), array_of(entry, "y", (-1,))
    as_output(y, journal.horizon, "a stored trial")
    applied = asked if entry_of(entry, "applied") is None else array_of(entry, "applied", asked.shape)
    return journal.trial(asked, applied, y, entry_of(entry, "note", str), entry_of(entry, "undone", bool))
