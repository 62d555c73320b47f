"""Hold a rig's trials against what the tuner predicted for its learner."""

from typing import NamedTuple

import numpy as np

from jilc.learners.forecast import Forecast, Outline
from jilc.rigs.journal import Journal, Trial
from jilc.sizes import levelled, peaks

_SLACK, _NEGLIGIBLE, _IDLE = 2.0, 1e-6, 0.1
_ANCHOR = "Tune again with a measured trial (--trial LOG, or problem.anchored), or on a new fit."


class Expectation(NamedTuple):
    """The forecast for one `trial` of a journal."""

    journal: Journal
    forecast: Forecast
    trial: int

    @property
    def low(self) -> float:
        return float(self.forecast.low[self.forecast.row(self.trial)])

    @property
    def high(self) -> float:
        return float(
            max(self.forecast.high[self.forecast.row(self.trial)], _NEGLIGIBLE * self.forecast.high[0])
        )

    @property
    def next_peak(self) -> np.ndarray:
        """Of each input, up to the trial after this one."""
        return self.forecast.peak_input[: self.trial + 2].max(axis=0)

    def error_of(self, trial: Trial) -> float:
        """As the tuner scored it."""
        return self.journal.sizes(trial, scales=self.forecast.scales)[0]


def applicable(journal: Journal) -> Forecast | None:
    """A forecast holds for the task that was tuned, from its first input on."""
    move = journal.moves[0]
    if journal.forecast is None or len(journal.moves) > 1 or move.u0 is None:
        return None
    same = journal.forecast.task.matches(Outline.of(move.reference, move.u0, move.weights))
    return journal.forecast if same else None


def expectation(journal: Journal) -> Expectation | None:
    """For the coming trial."""
    forecast = applicable(journal)
    return None if forecast is None else Expectation(journal, forecast, len(journal.trials))


def surprises(journal: Journal) -> list[str]:
    """How the last trial and the next input leave the forecast's band."""
    spent, found, last = [], [], len(journal.trials) - 1
    good_for = None if journal.forecast is None else journal.forecast.good_for
    if good_for is not None and len(journal.current) > good_for:
        spent.append(f"The tuner found this learner good for {good_for} trials only. Keep the best input.")
    if (forecast := applicable(journal)) is None or last < 0 or journal.trials[-1].length:
        return spent
    expected = Expectation(journal, forecast, last)
    error = expected.error_of(journal.trials[-1])
    # A machine that learns better than its model is no concern. One that starts elsewhere has another task.
    if error > _SLACK * expected.high or (last == 0 and error < expected.low / _SLACK):
        found.append(
            f"The machine has left the predicted band: the RMS error of trial {last} is {error:.3g}, and the "
            f"tuner expected {expected.low:.3g} to {expected.high:.3g}."
        )
    if journal.next_input is not None:
        asked = peaks(journal.next_input)
        usual = levelled(expected.next_peak, journal.learner._axes.scales[0], _IDLE)
        for j in np.flatnonzero(asked > _SLACK * usual)[:1]:
            found.append(
                f"The next {journal.channels.input_named(j)} leaves the "
                f"predicted band: it peaks at {asked[j]:.3g}, and the tuner expected "
                f"{expected.next_peak[j]:.3g}."
            )
    return [*spent, *found[:-1], *(f"{text} {_ANCHOR}" for text in found[-1:])]
