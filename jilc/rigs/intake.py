"""Turn what a rig is told into a trial, or refuse it. Nothing here changes the rig."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jilc.checks import count, instance
from jilc.errors import InputError, warn
from jilc.rigs.guards import reason_to_stop
from jilc.rigs.journal import Journal, Trial
from jilc.rigs.safeguards import as_units
from jilc.rigs.suspicion import Update, suspicion
from jilc.signals.lengths import as_columns, as_input, as_output
from jilc.signals.names import same_unit
from jilc.sizes import peaks

_SAME_INPUT, _NOTABLE = 1e-6, 0.1
_ANYWAY = "Nothing has changed. To take it all the same, pass accept=True (--accept)."


def as_trial(
    journal: Journal, asked: np.ndarray, y: ArrayLike, u: ArrayLike | None, note: str, short: bool | int
) -> Trial:
    """From the arguments of `Rig.tell`."""
    instance("note", note, str, "text")
    if short and journal.periodic:
        raise InputError("A periodic rig learns from whole periods only. Hand in the next whole one.")
    shapes, measured = journal.channels, as_columns(y, "y", journal.channels.y_shape)
    length = _steps_run(journal, len(measured), short) if short else None
    as_output(measured, length or journal.horizon, "y", shape=shapes.y_shape)
    applied = asked if u is None else as_columns(u, "u", shapes.u_shape)
    if length and length <= len(applied) < journal.horizon:
        applied = np.concatenate([applied[:length], asked[length:]])
    applied = as_input(applied, journal.horizon, "u", shapes.u_shape)
    return journal.trial(asked, applied, measured, note, length=length)


def _steps_run(journal: Journal, samples: int, short: bool | int) -> int | None:
    """Of a log with so many samples. None is the whole trial."""
    if isinstance(short, bool | np.bool_):
        whole = [trial for trial in journal.trials if trial.length is None]
        short = samples - (len(whole[-1].y) - len(whole[-1].u) if whole else 1)
    elif samples - count("short", short, 1, journal.horizon) not in (0, 1):
        raise InputError(
            f"A trial that ran for {short} steps has {short + 1} samples or {short}, but y has {samples}."
        )
    if short < 1:
        raise InputError("The trial ends before any output was measured. Run it again.")
    return int(short) if short < journal.horizon else None


def refuse_repeat(journal: Journal, new: Trial, lenient: bool) -> None:
    twins = {k: old for k, old in enumerate(journal.trials) if old.output_digest == new.output_digest}
    slack = _SAME_INPUT * np.abs(new.asked).max(axis=0, keepdims=True)
    alike = (old.asked for old in reversed(twins.values()) if old.asked.shape == new.asked.shape)
    if twins and not (lenient and any(np.all(np.abs(asked - new.asked) <= slack) for asked in alike)):
        raise InputError(
            f"This log was already handed in, as trial {max(twins)}, so nothing has changed. Hand in the "
            "new log. If the machine really gave the same samples again, pass repeat=True (--repeat)."
        )


def with_units(journal: Journal, units: Any, what: str, accept: bool) -> Journal:
    """Check the units of a log or a reference. Where the rig knows none yet, it takes these."""
    if units is None:
        return journal
    pairs = list(zip(journal.guards.units, as_units(units, journal.channels), strict=True))
    for i, (own, given) in enumerate(pairs):
        if own and given and not (accept or same_unit(own, given)):
            raise InputError(
                f"The {journal.channels.output_named(i)} of the {what} is in {given}, but the rig's is in "
                f"{own}. Convert it. {_ANYWAY}"
            )
    known = tuple(own or given for own, given in pairs)
    return dataclasses.replace(journal, guards=journal.guards._replace(units=known))


def refuse_if_suspect(journal: Journal, trial: Trial, update: Update) -> None:
    if cause := suspicion(journal, trial, update):
        stop = reason_to_stop(journal.with_trial(trial))
        raise InputError(
            f"The log is suspect. {cause}{f' If it is true, stop the machine. {stop}' * bool(stop)} {_ANYWAY}"
        )
    sizes, gaps = (peaks(x[: trial._acting]) for x in (trial.asked, trial.u - trial.asked))
    for gap in gaps[(sizes > 0) & (gaps > _NOTABLE * sizes)][:1]:
        warn(
            f"The logged input differs from the one handed out by up to {gap:.3g}. Learning goes on from "
            "the logged one. If that is wrong, undo the trial and hand it in without u (--input none)."
        )
