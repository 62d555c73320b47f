"""The rig's limits and stops, and what they remember of its trials, as `c/guards.c` reads them."""

import math

import numpy as np

from jilc.errors import InputError
from jilc.plants.limits import Limits
from jilc.rigs import guards
from jilc.rigs.export.parts import Member, Part, Target, collapsed
from jilc.rigs.journal import Journal


def guards_part(journal: Journal, best_input: np.ndarray, target: Target) -> Part:
    own, scoring, (outputs, inputs) = journal.guards, journal.scoring(), journal.channels.counts
    move = len(journal.moves) - 1
    whole = {k: t for k, t in enumerate(journal.trials) if t.move == move and t.length is None}
    first = max(journal.current, key=lambda trial: trial.length or journal.horizon, default=None)
    errors = [
        first.rms_error if first else 0.0,
        min((trial.rms_error for trial in whole.values()), default=math.inf),
        min((trial.rms_error for k, trial in whole.items() if k >= own.resumed), default=math.inf),
        journal.current[-1].rms_error if first else math.inf,
    ]
    constants = _limits(journal, target) | {
        "max_step": target.down(own.max_step),
        "y_min": -target.down(-own.y_min),
        "y_max": target.down(own.y_max),
        "growth_limit": np.array([own.growth_limit]),
        "negligible": np.array([guards.negligible_error(journal)]),
        "climb": np.array([guards.CLIMB, guards.PAST_HALFWAY, guards.SLIGHT]),
        "reference": journal.reference[1:],
        "counted": collapsed(np.asarray(scoring.counted(), float)),
        "score_scale": np.ones(1) if scoring.scales is None else scoring.scales,
        "start_errors": np.array(errors),
        "start_best_input": as_table(journal, best_input, target),
    }
    members = (
        Member("rms_error", "That of the last trial."),
        Member("best_error", "The least RMS error of a whole trial so far."),
        Member("best_input", "That trial's input, to fall back on after a stop.", journal.horizon * inputs),
        Member("first_error", "The RMS error from which growth counts."),
        Member("climb_from", "The RMS error from which a climb counts."),
        Member("error", "Room for e(1..T).", journal.horizon * outputs),
        Member("wanted", "Room for the next input.", journal.horizon * inputs),
        Member("first_steps", "How many steps first_error covers.", integer=True),
        Member("stage", "How far annealing has come since the export.", integer=True),
    )
    steps = (first.length or journal.horizon) if first else 0
    products = 8 * journal.horizon * outputs
    return Part(("guards.c",), {"START_FIRST_STEPS": steps}, constants, members, products)


def as_table(journal: Journal, u: np.ndarray, target: Target) -> np.ndarray:
    """[steps, inputs], and still within the limits after rounding to the controller's numbers."""
    table, limits = target.rounded(u, "the input").reshape(len(u), -1), _limits(journal, target)
    for column, low, high, rate, last in zip(table.T, *limits.values(), strict=True):
        last = column[-1] if journal.periodic else last
        for t, wanted in enumerate(column):
            value = min(max(wanted, low), high)
            if abs(value - last) > rate:
                value = min(max(value, last - rate), last + rate)
            while abs(value - last) > rate:
                value = np.nextafter(value, last)
            column[t] = last = value
    return table


def _limits(journal: Journal, target: Target) -> dict[str, np.ndarray]:
    """For each input, rounded inwards."""
    limits, inputs = journal.limits or Limits(), journal.channels.counts[1]
    low, high, rate, rest = (
        np.resize(np.asarray(x, float), inputs)
        for x in (limits.u_min, limits.u_max, limits.rate, limits.rest)
    )
    rest, low, high = np.clip(rest, low, high), -target.down(-low), target.down(high)
    near = np.clip(target.rounded(rest, "the limits"), low, high)
    if target.single:  # The difference of two floats is rounded too, and so is the input at rest.
        rate = target.down(rate * (1 - 2.0**-23) - np.abs(rest - near))
    if np.any(low >= high) or np.any(rate <= 0):
        raise InputError("The limits are too narrow for float to resolve. Leave out --float.")
    return {"u_min": low, "u_max": high, "u_rate": rate, "u_rest": near}
