"""Fit a plant to a rig's trials."""

from typing import Any

import numpy as np

from jilc.errors import InputError
from jilc.fitting.fit import fit
from jilc.fitting.result import Fit
from jilc.rigs.journal import Journal, Trial

_MOST_TRIALS, _FOLLOWS = 12, 0.5


def fitted_to_trials(journal: Journal, changes: bool | None, options: dict[str, Any]) -> Fit:
    if len(journal.trials) < 2:
        raise InputError(f"A fit needs at least two trials, and the rig has {len(journal.trials)}. Run more.")
    closed = options.get("feedback") is not None
    if changes is None:
        changes = not closed and _follows_by_itself(journal)
    if changes and closed:
        raise InputError("With its feedback given, the plant is fitted to whole trials. Leave out changes.")
    trials = _most_telling(journal.trials)
    records = [_record(trial) for trial in trials]
    if changes:
        bases = {trial.move: _record(trial) for trial in reversed(journal.trials)}
        pairs = [_less(own, bases[trial.move]) for own, trial in zip(records, trials, strict=True)]
        if not (records := [(u, y) for u, y in pairs if u.any()]):
            raise InputError("No trial's input differs from the first on its reference. Run more trials.")
    given: dict[str, Any] = {"dt": journal.dt, "same_row": False}
    if closed:
        wanted = (journal.moves[trial.move].reference for trial in trials)
        given |= {
            "reference": [r[: len(y)] for r, (_, y) in zip(wanted, records, strict=True)],
            "feedforward": True,
        }
    if journal.channels.several and isinstance(options.get("model", "auto"), str):
        given |= {"inputs": journal.channels.inputs, "outputs": journal.channels.outputs}
    return fit(records, **given | options)


def _follows_by_itself(journal: Journal) -> bool:
    """Under feedback the reference moves the output too, and a model from the input alone would be wrong."""
    first = journal.trials[0]
    wanted = journal.moves[0].reference[1 : len(first.measured) + 1]
    follows = np.all(np.mean((wanted - first.measured) ** 2, axis=0) <= _FOLLOWS**2 * wanted.var(axis=0))
    return bool(follows and not np.ptp(first.u, axis=0).any())


def _most_telling(trials: tuple[Trial, ...]) -> tuple[Trial, ...]:
    """The early trials differ most, and the last shows the task."""
    return trials if len(trials) <= _MOST_TRIALS else (*trials[: _MOST_TRIALS - 1], trials[-1])


def _record(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """A log that began at t = 1 is taken to have started from there."""
    steps = len(trial.measured)
    return trial.u[:steps], trial.y if len(trial.y) > steps else np.concatenate([trial.y[:1], trial.y])


def _less(record: tuple[np.ndarray, np.ndarray], base: tuple[np.ndarray, np.ndarray]) -> tuple[Any, Any]:
    u, y = (a[: len(b)] - b[: len(a)] for a, b in zip(record, base, strict=True))
    return u, y
