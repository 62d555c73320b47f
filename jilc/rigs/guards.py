"""What stands between a learner and a machine: the input limits, and the stop on a growing error."""

import math

import numpy as np

from jilc.checks import check_growth_limit, real
from jilc.plants.limits import Limits
from jilc.rigs.journal import Journal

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
    low, high, rate = float(limits.u_min), float(limits.u_max), float(limits.rate)
    last = min(max(float(limits.rest), low), high)
    for t, wanted in enumerate(values.tolist()):
        value = min(max(wanted, low, last - rate), high, last + rate)
        while abs(value - last) > rate:
            value = math.nextafter(value, last)
        values[t] = last = value
    return values


def reason_to_stop(journal: Journal) -> str | None:
    if trials := journal.trials:
        first, last = trials[0].rms_error, trials[-1].rms_error
        # A first trial without any error would make rounding look like growth.
        base = max(first, _NEGLIGIBLE * float(np.max(np.abs(journal.reference))))
        if math.isfinite(journal.growth_limit) and last > journal.growth_limit * base:
            return (
                f"The RMS error of trial {len(trials) - 1}, {last:.3g}, is more than "
                f"{journal.growth_limit:g} times that of the first trial, {first:.3g}."
            )
    if journal.next_input is None:
        return f"After trial {len(trials) - 1} the learner asks for an input that is not finite."
    return None
