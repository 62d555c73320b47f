"""When an unattended run has gone far enough."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jilc.checks import count, real
from jilc.learners.outlook import Outlook
from jilc.rigs.guards import reason_to_stop
from jilc.rigs.journal import Journal

_WINDOW, _REPEATS, _LEVEL = 8, 0.1, 1.1


class Ending(NamedTuple):
    """Why `Rig.run` ended.

    Attributes:
        reason: "tolerance", "noise floor", "count", "guard", "stuck" if the law has given up, or "spent"
            after the last trial that the tuner found it good for.
        text: the same in a sentence or two.
        ok: False after a guard, if the law has given up, or if a tolerance was asked for and missed.
    """

    reason: str
    text: str
    ok: bool

    def __str__(self) -> str:
        return self.text


@dataclasses.dataclass(frozen=True)
class Goal:
    """The arguments of `Rig.run` that end it."""

    trials: int
    tolerance: float | None = None
    settle: bool = True

    def __post_init__(self) -> None:
        count("trials", self.trials, 1)
        if self.tolerance is not None:
            real("tolerance", self.tolerance, sign="positive")

    def ending(self, journal: Journal, outlook: Outlook | None) -> Ending | None:
        """It depends on the trials alone, so a run that goes on after a break ends where it would have."""
        if stop := reason_to_stop(journal):
            return Ending("guard", f"{stop} The rig has stopped.", False)
        if not (trials := journal.current):
            return None
        error, good_for = trials[-1].rms_error, journal.forecast and journal.forecast.good_for
        state = f"After {len(trials)} trial(s) the RMS error is {error:.3g}"
        if self.tolerance is not None and error <= self.tolerance and not trials[-1].length:
            return Ending("tolerance", f"{state}, within the tolerance of {self.tolerance:g}.", True)
        state += "." if self.tolerance is None else f", above the tolerance of {self.tolerance:g}."
        if self.settle and outlook is not None and outlook.failed:
            return Ending("stuck", f"{state} {outlook}", False)
        anyway = "To go on all the same, pass settle=False (--no-settle)."
        if self.settle and (at_noise_floor(journal) if outlook is None else not outlook.worthwhile):
            reason, why = "noise floor", f"What is left does not repeat: it is the noise floor. {anyway}"
        elif len(trials) >= self.trials:
            reason, why = "count", "For more trials, raise their count, which includes the earlier ones."
        elif self.settle and good_for is not None and len(trials) > good_for:
            reason, why = "spent", f"The tuner found this learner good for {good_for} trials only. {anyway}"
        else:
            return None
        return Ending(reason, f"{state} {why}", self.tolerance is None)


def at_noise_floor(journal: Journal) -> bool:
    """Whether the error has fallen, is level, and no longer repeats in any output.

    Learning from noise makes neighbouring trials' errors opposed. Two trials apart they are unrelated, unless
    the error swings from one sign to the other.
    """
    trials = journal.current[-_WINDOW:]
    if len(trials) < _WINDOW or any(trial.length for trial in trials):
        return False
    earlier, later = np.reshape([trial.rms_error for trial in trials], (2, -1)).mean(axis=1)
    if not earlier / _LEVEL < later < min(_LEVEL * earlier, journal.current[0].rms_error / 2):
        return False
    weights = np.sqrt(np.asarray(journal.scoring().counted(), float))
    errors = np.stack([(journal.reference[1:] - t.measured).reshape(weights.shape) * weights for t in trials])
    power, next_to, apart = (
        np.mean(errors[lag:] * errors[: _WINDOW - lag], axis=(0, 1)) for lag in (0, 1, 2)
    )
    return bool(np.all(np.maximum(next_to, np.abs(apart)) <= _REPEATS * power))
