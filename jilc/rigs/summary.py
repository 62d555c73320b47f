"""A rig's main results as plain numbers and text."""

import dataclasses
from typing import Any

import numpy as np

from jilc.learners.outlook import Outlook
from jilc.learners.settling import periods_to_settle
from jilc.rigs.guards import reason_to_stop
from jilc.rigs.journal import Journal
from jilc.rigs.outlook import surprises


def summary_of(journal: Journal, outlook: Outlook | None) -> dict[str, Any]:
    trials, stopped = journal.trials, reason_to_stop(journal)
    waiting = None if stopped else journal.next_input
    return {
        "trials": len(trials),
        "undone": len(journal.records) - len(trials),
        "stopped": stopped,
        "best_trial": journal.best,
        "rms_error": [float(trial.rms_error) for trial in trials],
        "max_error": [trial.max_error for trial in trials],
        "notes": [trial.note for trial in trials],
        "lengths": [trial.length for trial in trials],
        "moves": [trial.move for trial in trials],
        "references": len(journal.moves),
        "inputs": journal.channels.inputs,
        "outputs": journal.channels.outputs,
        "horizon": journal.horizon,
        "delay": journal.learner.delay,
        "dt": journal.dt,
        "periodic": journal.periodic,
        "settle": periods_to_settle(journal.learner, journal.periodic, journal.settle),
        **{name: getattr(journal.guards, name) for name in ("growth_limit", "units")},
        **{name: _if_set(getattr(journal.guards, name)) for name in ("max_step", "y_min", "y_max")},
        "next_peak_input": None if waiting is None else np.abs(waiting).max(axis=0).tolist(),
        "surprises": surprises(journal),
        "outlook": None if outlook is None else outlook.summary(),
        "limits": None if journal.limits is None else dataclasses.asdict(journal.limits),
    }


def _if_set(bound: np.ndarray) -> list[float] | None:
    return bound.tolist() if np.isfinite(bound).any() else None
