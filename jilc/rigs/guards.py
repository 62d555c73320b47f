"""What stands between a learner and a machine: the bounds on its input, and the stops."""

import dataclasses
import math

import numpy as np

from jilc.plants.limits import Limits
from jilc.rigs.journal import Journal, Trial
from jilc.sizes import peaks

_NEGLIGIBLE, _ROUNDING = 1e-6, 1e-9
CLIMB, PAST_HALFWAY, SLIGHT = 5.0, 2.0, 0.02


class RigStopped(RuntimeError):
    """A stopped rig hands out no input. `best_input` is that of its best trial so far."""

    def __init__(self, reason: str, best_input: np.ndarray | None = None) -> None:
        super().__init__(reason)
        self.best_input = best_input


def in_step(max_step: np.ndarray, last: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The change from the `last` input, shortened as a whole. Clipping it would put kinks in the input."""
    change = peaks(wanted - last)
    # A little short, so that rounding cannot take it past the bound.
    room = np.maximum(max_step - 4 * np.spacing(np.abs(last).max() + np.minimum(max_step, change)), 0)
    share = np.min(room[change > room] / change[change > room], initial=1.0)
    return wanted if share == 1 else last + share * (wanted - last)


def allowed(journal: Journal, u: np.ndarray, after: Trial | None = None) -> np.ndarray:
    """`u` within the rig's limits. A period goes on from the last one that ran, or from `after`."""
    if not journal.periodic or journal.limits is None:
        return within(journal.limits, u)
    last = after or next(reversed(journal.records), None)
    limits = journal.limits if last is None else dataclasses.replace(journal.limits, rest=last.u[-1])
    return within(limits, u, periodic=True)


def within(limits: Limits | None, u: np.ndarray, periodic: bool = False) -> np.ndarray:
    """`Limits.apply` in double precision, rounded inwards: a drive may check the limits exactly.

    A `periodic` input also ends within the rate of where it began, so that it can be repeated.
    """
    values = np.array(u, dtype=np.float64)
    if limits is None:
        return values
    columns = values.reshape(len(values), -1)
    each = (
        np.resize(limit, columns.shape[1]).tolist()
        for limit in (limits.u_min, limits.u_max, limits.rate, limits.rest)
    )
    for column, low, high, rate, rest in zip(columns.T, *each, strict=True):
        last = min(max(rest, low), high)
        for t, wanted in enumerate(column.tolist()):
            if periodic and t:
                room = (len(column) - t) * rate * (1 - _ROUNDING)
                wanted = min(max(wanted, column[0] - room), column[0] + room)
            value = min(max(wanted, low, last - rate), high, last + rate)
            while abs(value - last) > rate:
                value = math.nextafter(value, last)
            column[t] = last = value
    return columns.reshape(values.shape)


def reason_to_stop(journal: Journal) -> str | None:
    last_index = len(journal.trials) - 1
    if reason := growth(journal):
        return reason
    unjudged = journal.current and last_index > journal.guards.resumed
    if unjudged and (reason := _out_of_bounds(journal) or _climb(journal)):
        return reason
    if journal.next_input is None:
        return f"After trial {last_index} the learner asks for an input that is not finite."
    return None


def growth(journal: Journal) -> str | None:
    limit = journal.guards.growth_limit
    if len(trials := journal.current) < 2 or not math.isfinite(limit):
        return None
    base, last = _compared(journal, trials)
    if not last > limit * max(base.rms_error, negligible_error(journal)):
        return None
    index = journal.trials.index(base)
    return (
        f"The RMS error of trial {len(journal.trials) - 1}, {trials[-1].rms_error:.3g}, is more than "
        f"{limit:g} times that of {f'trial {index}' if index else 'the first trial'}, {base.rms_error:.3g}."
    )


def negligible_error(journal: Journal) -> float:
    """A trial without any error would make rounding look like growth."""
    return _NEGLIGIBLE * float(np.max(np.abs(journal.scoring().in_scales(journal.reference))))


def _climb(journal: Journal) -> str | None:
    """Whether the error has gone more than half of the way back from its best to its first, in logarithms.

    It may jump about while it is still large, as on the paper's plant, and among small values.
    """
    trials, last = journal.trials, journal.trials[-1]
    whole = [k for k, trial in enumerate(trials) if trial.move == last.move and trial.length is None]
    since = [k for k in whole if k >= journal.guards.resumed]
    if not (since and math.isfinite(journal.guards.growth_limit)):
        return None
    best = min(since, key=lambda k: trials[k].rms_error)
    negligible = negligible_error(journal)
    first, least = max(trials[whole[0]].rms_error, negligible), trials[best].rms_error
    error = last.rms_error if last.length is None else _compared(journal, (trials[best], last))[1]
    ceiling = max(CLIMB * least, PAST_HALFWAY * math.sqrt(least * first), SLIGHT * first, negligible)
    if error <= ceiling or least > first / 2:
        return None
    return (
        f"The RMS error has climbed back to {last.rms_error:.3g} in trial {len(trials) - 1}, after falling "
        f"from {first:.3g} to {least:.3g} in trial {best}."
    )


def _out_of_bounds(journal: Journal) -> str | None:
    guards, channels = journal.guards, journal.channels
    if not np.isfinite([guards.y_min, guards.y_max]).any():  # A stored trial is then not even read.
        return None
    y = journal.trials[-1].y.reshape(-1, len(channels.outputs))
    for name, sign, bounds in (("y_max", 1, guards.y_max), ("y_min", -1, guards.y_min)):
        extremes = sign * np.max(sign * y, axis=0)
        for i in np.flatnonzero(sign * (extremes - bounds) > 0)[:1]:
            return (
                f"In trial {len(journal.trials) - 1} the {channels.output_named(i)} reached "
                f"{extremes[i]:.6g}, past {name} = {bounds[i]:g}."
            )
    return None


def _compared(journal: Journal, trials: tuple[Trial, ...]) -> tuple[Trial, float]:
    """The first trial that ran as far as the last one, or furthest; and the last one's error there."""
    *earlier, reached = (trial.length or journal.horizon for trial in trials)
    shared = min(reached, max(earlier))
    base, length = next(pair for pair in zip(trials, earlier, strict=False) if pair[1] >= shared)
    if length == reached:
        return base, trials[-1].rms_error
    # Samples that the last trial did not reach count as free of error.
    weights = np.asarray(journal.scoring().counted(), float)
    return base, journal.sizes(trials[-1], shared)[0] * float(
        np.sqrt(weights[:shared].sum() / weights[:length].sum())
    )
