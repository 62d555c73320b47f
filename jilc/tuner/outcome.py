"""What the validation found."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jilc.learners.base import Learner
from jilc.studies.statistics import Estimate


@dataclass(frozen=True, eq=False)
class Outcome:
    """How one learner did in the validation.

    Attributes:
        score: the objective, with its 95% confidence interval.
        first_rms, final_rms: the geometric mean of the RMS error in the first and last tuned trial.
        growth: the largest RMS error as a multiple of the first. Like the next three, it covers every
            realization and the look-ahead.
        faults: why it is not feasible, in words: a limit, a test or a rehearsal that it fails, or that it
            does not learn.
        bands: the 5%, 50% and 95% quantiles of the RMS error in each trial, look-ahead included.
        y, u: the last tuned trial's output and learned input, in the median realization.
        max_estimate: with constraint="observed", the largest estimate of the gain at each step.
        effort: the typical peak input, as a multiple of what tracking needs.
        charge: the factor on the score with which that counts against it.
        by_output: on several axes, `first_rms` and `final_rms` of each output, by name and in its own unit.
        by_task: in a family, the outcome on each task. All else is then over the tasks that were tuned on,
            and `y` and `u` are of the one that is drawn.
        held_out: the outcome over the other tasks, if there are any.
    """

    score: Estimate
    first_rms: float
    final_rms: float
    growth: float
    peak_input: float
    diverged_share: Estimate
    faults: tuple[str, ...]
    bands: np.ndarray
    y: np.ndarray
    u: np.ndarray
    within_limits: bool
    max_estimate: np.ndarray | None = None
    by_output: dict[str, tuple[float, float]] | None = None
    effort: float = 1.0
    charge: float = 1.0
    by_task: tuple["Outcome", ...] = ()
    held_out: "Outcome | None" = None

    @property
    def rank(self) -> tuple[bool, float]:
        """Outcomes sort by this: the feasible ones first, and then the lower score, with effort charged."""
        return bool(self.faults), self.score.value * self.charge

    @property
    def plain_rank(self) -> tuple[bool, float]:
        return bool(self.faults), self.score.value

    def summary(self) -> dict[str, Any]:
        estimates = {"score": self.score._asdict(), "diverged_share": self.diverged_share._asdict()}
        plain = (
            "first_rms",
            "final_rms",
            "growth",
            "peak_input",
            "effort",
            "faults",
            *["by_output"] * bool(self.by_output),
        )
        return estimates | {name: getattr(self, name) for name in plain}


class Milestone(NamedTuple):
    """A learner on the way from the start to the result, with the name that reports give it."""

    name: str
    learner: Learner
    outcome: Outcome


@dataclass(frozen=True, eq=False)
class Validation:
    """Learners side by side, on `samples` realizations that the search never saw.

    Attributes:
        start: the start, after any change that (19) needed.
        given: the learner as it was passed, if it needed such a change.
        unannealed: with `anneal`, the tuned learner before that stage.
        yardstick: with `anneal`, the score of the input that tracks the undisturbed plant exactly, under
            what is new in each trial. It is about as low as a learner can get. None without such an input.
        yardstick_rms: its final RMS error, whatever the objective.
    """

    samples: int
    tuned: Outcome
    start: Outcome
    given: Outcome | None
    unannealed: Outcome | None = None
    yardstick: Estimate | None = None
    yardstick_rms: float | None = None

    def summary(self) -> dict[str, Any]:
        outcomes = {
            "given": self.given,
            "start": self.start,
            "unannealed": self.unannealed,
            "tuned": self.tuned,
        }
        found = {name: outcome.summary() for name, outcome in outcomes.items() if outcome is not None}
        return (
            {"samples": self.samples}
            | found
            | ({"yardstick": self.yardstick._asdict()} if self.yardstick else {})
        )
