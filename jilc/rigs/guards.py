"""What stands between a learner and a machine: the input limits, and the stop on a growing error."""

import math

import numpy as np

from jilc.checks import check_growth_limit, real
from jilc.plants.limits import Limits
from jilc.rigs.journal import Journal, Trial

GROWTH_LIMIT = 3.0
_NEGLIGIBLE = 1e-6


class RigStopped(RuntimeError):
    """A stopped rig hands out no input. `best_input` is that of its best trial so far."""

    def __init__(self, reason: str, best_input: np.ndarray | None = None) -> None:
        super().__init__(reason)
        self.best_input = best_input


def as_growth_limit(value: float | None) -> float:
    limit = float(real("growth_limit", math.inf if value is None else value, infinite=True))
    check_growth_limit(limit)
    return limit


def within(limits: Limits | None, u: np.ndarray) -> np.ndarray:
    """`Limits.apply` in double precision, rounded inwards: a drive may check the limits exactly."""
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
            value = min(max(wanted, low, last - rate), high, last + rate)
            while abs(value - last) > rate:
                value = math.nextafter(value, last)
            column[t] = last = value
    return columns.reshape(values.shape)


def reason_to_stop(journal: Journal) -> str | None:
    last_index = len(journal.trials) - 1
    if len(trials := journal.current) > 1 and math.isfinite(journal.growth_limit):
        base, last = _compared(journal, trials)
        # A first trial without any error would make rounding look like growth.
        least = _NEGLIGIBLE * float(np.max(np.abs(journal.scoring().in_scales(journal.reference))))
        if last > journal.growth_limit * max(base.rms_error, least):
            index = journal.trials.index(base)
            return (
                f"The RMS error of trial {last_index}, {trials[-1].rms_error:.3g}, is more than "
                f"{journal.growth_limit:g} times that of {f'trial {index}' if index else 'the first trial'}, "
                f"{base.rms_error:.3g}."
            )
    if journal.next_input is None:
        return f"After trial {last_index} the learner asks for an input that is not finite."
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
