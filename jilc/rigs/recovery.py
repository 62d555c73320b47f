"""The ways on from a bad trial: take it back, or resume under other limits."""

import dataclasses
from typing import Any

from numpy.typing import ArrayLike

from jilc.errors import InputError
from jilc.rigs.guards import allowed, in_step, reason_to_stop
from jilc.rigs.journal import Journal
from jilc.rigs.safeguards import Safeguards


def without_last_trial(journal: Journal) -> Journal:
    """The trial stays on record as undone, and its input is the next one again."""
    if not (trials := journal.trials):
        raise InputError("There is no trial to undo.")
    if not journal.current:
        raise InputError("The reference has changed since the last trial, so that can no longer be undone.")
    records = tuple(r.taken_back() if r is trials[-1] else r for r in journal.records)
    asked = allowed(journal, trials[-1].asked)
    # The trial that takes its place has not been approved by any `resume`.
    approved = journal.guards.resumed
    guards = journal.guards._replace(resumed=approved if approved < len(trials) - 1 else -1)
    return dataclasses.replace(journal, records=records, next_input=asked, guards=guards)


def resumed(journal: Journal, growth_limit: float | None, **bounds: ArrayLike | None) -> Journal:
    """Under the new growth limit and those `bounds` that are not None, with the last trial approved."""
    changes: dict[str, Any] = {name: value for name, value in bounds.items() if value is not None}
    changes["growth_limit"] = growth_limit
    guards = Safeguards.of(journal.channels, **journal.guards._asdict() | changes)
    if reason_to_stop(journal := dataclasses.replace(journal, guards=guards)):
        journal = dataclasses.replace(journal, guards=guards._replace(resumed=len(journal.trials) - 1))
    if reason := reason_to_stop(journal):
        raise InputError(f"{reason} Undo that trial, or give a limit that it meets.")
    if journal.current and journal.next_input is not None:
        step = in_step(guards.max_step, journal.trials[-1].u, journal.next_input)
        journal = dataclasses.replace(journal, next_input=allowed(journal, step))
    return journal
