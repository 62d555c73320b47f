"""Everything that a rig knows. The learner's state is not in it: replaying the trials can rebuild that."""

import copy
import functools
import hashlib
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jilc.checks import Value
from jilc.errors import InputError
from jilc.learners.alignment import fitted_to
from jilc.learners.base import Learner
from jilc.learners.forecast import Forecast
from jilc.plants.channels import Channels
from jilc.plants.limits import Limits
from jilc.rigs.safeguards import Safeguards
from jilc.simulation.reference import spans
from jilc.simulation.scoring import Scoring


@dataclass(frozen=True, eq=False)
class Trial:
    """One trial on the machine. On several axes, its signals have a column for each channel.

    Attributes:
        asked: the input that the rig handed out, [T].
        u: the input that was applied, [T].
        y: the measured output, as it was handed in: y(0..T) or y(1..T), or less if the trial was cut short.
        rms_error, max_error: over the measured samples that the input can reach and that have weight.
        note: any text, such as the name of the log.
        undone: whether it was taken back. It then stays on file, and teaches nothing.
        length: for a trial that was cut short, the last t at which y was measured.
        move: which of the rig's `references` it followed.
    """

    asked: np.ndarray
    u: np.ndarray
    y: np.ndarray
    rms_error: float
    max_error: float
    note: str = ""
    undone: bool = False
    length: int | None = None
    move: int = 0

    @functools.cached_property
    def digest(self) -> str:
        """A name for its signals."""
        return _digest(self.asked, self.u, self.y)

    @functools.cached_property
    def output_digest(self) -> str:
        """The same for two logs that are equal from y(1) on."""
        return _digest(self.measured + 0.0)  # The sum makes -0 equal to 0.

    @property
    def measured(self) -> np.ndarray:
        """y from t = 1 on."""
        return self.y[-(self.length or len(self.u)) :]

    @property
    def _acting(self) -> int:
        """How many inputs count as applied. In a trial that was cut short, the last may be the cut itself."""
        return max(self.length - 1, 1) if self.length else len(self.u)

    def taken_back(self) -> Self:
        undone = copy.copy(self)
        object.__setattr__(undone, "undone", True)
        return undone


def _digest(*signals: np.ndarray) -> str:
    return hashlib.sha256(np.concatenate(signals, axis=None).astype("<f8").tobytes()).hexdigest()[:32]


@dataclass(frozen=True, eq=False)
class Move:
    """One reference that the rig has followed.

    Attributes:
        u0: the input from which learning began. None stands for the one that the first trial asked for.
        left: the input that was next when the reference changed.
    """

    reference: np.ndarray
    weights: np.ndarray | None = None
    u0: np.ndarray | None = None
    left: np.ndarray | None = None

    @property
    def horizon(self) -> int:
        return len(self.reference) - 1

    def is_resumed_by(self, later: "Move") -> bool:
        if self.left is None or later.u0 is None:
            return False
        return np.array_equal(self.reference, later.reference) and np.array_equal(self.left, later.u0)


@dataclass(frozen=True, eq=False)
class Journal:
    """The last of the `moves` is the current one. `next_input` is None when the learner's is not finite."""

    learner: Learner
    moves: tuple[Move, ...]
    limits: Limits | None
    guards: Safeguards
    dt: float | None
    next_input: np.ndarray | None
    records: tuple[Trial, ...] = ()
    forecast: Forecast | None = None
    periodic: bool = False
    settle: int | None = None

    @property
    def reference(self) -> np.ndarray:
        return self.moves[-1].reference

    @property
    def horizon(self) -> int:
        return self.moves[-1].horizon

    @property
    def channels(self) -> Channels:
        return self.learner._axes.channels

    @property
    def trials(self) -> tuple[Trial, ...]:
        return tuple(trial for trial in self.records if not trial.undone)

    @property
    def current(self) -> tuple[Trial, ...]:
        """The trials on the current reference."""
        return tuple(trial for trial in self.trials if trial.move == len(self.moves) - 1)

    @property
    def best(self) -> int | None:
        """The index of the current reference's best trial. One that was cut short counts only if all were."""
        best = min(
            self.current, key=lambda trial: (-(trial.length or math.inf), trial.rms_error), default=None
        )
        return None if best is None else self.trials.index(best)

    @property
    def is_regular(self) -> bool:
        """Whether it holds only whole trials of one reference."""
        return len(self.moves) == 1 and all(trial.length is None for trial in self.records)

    def with_trial(self, trial: Trial) -> Self:
        return replace(self, records=(*self.records, trial))

    def comparable(self, length: int) -> tuple[Trial, ...]:
        """The trials that ran at least so far on the current reference, also before it was last left."""
        *before, now = self.moves
        same = [*(old.is_resumed_by(now) for old in before), True]
        return tuple(t for t in self.trials if same[t.move] and (t.length or self.horizon) >= length)

    def learner_for(self, move: int) -> Learner:
        horizon = self.moves[move].horizon
        if horizon == self.moves[0].horizon:
            return self.learner
        try:
            return fitted_to(self.learner.stretched(horizon), horizon, 0, self.learner.axes, self.periodic)
        except InputError as error:
            raise InputError(
                f"The rig's learner was made for {self.moves[0].horizon} steps, and does not fit {horizon}. "
                f"Keep that length, or start a new rig with another learner. The cause: {error}"
            ) from error

    def scoring(self, move: int = -1) -> Scoring:
        """As a `Problem` scores.

        An output that is to stand still takes its size from the learner's scales.
        """
        own, axes, scales = self.moves[move], self.learner._axes, None
        if axes.counts[0] > 1:
            span, usual = spans(own.reference, own.weights), np.asarray(axes.scales[1], float)
            scales = np.where(span > 0, span, usual * (np.max(span / usual) or 1))
        scoring = Scoring(own.horizon, self.learner.delay or 0, axes.channels, axes.lags, own.weights, scales)
        return scoring.all_round() if self.periodic else scoring

    def error(self, trial: Trial) -> np.ndarray:
        """e(1..T), with zeros where nothing was measured."""
        error, measured = np.zeros_like(self.moves[trial.move].reference[1:]), trial.measured
        error[: len(measured)] = self.moves[trial.move].reference[1 : len(measured) + 1] - measured
        return error

    def sizes(
        self, trial: Trial, length: int | None = None, scales: Value = None
    ) -> tuple[float, float, np.ndarray]:
        """The RMS and the largest error up to `length`, as they are scored; and each output's own RMS."""
        scoring, length = self.scoring(trial.move), length or len(trial.measured)
        weights = np.asarray(scoring.counted(), float)[:length]
        if not weights.any():
            raise InputError(f"The trial ends at t = {length}, before any error that counts. Run it again.")
        size = np.abs(self.error(trial)).reshape(scoring.horizon, -1)[:length] * (weights > 0)
        peaks = np.where(size.any(axis=0), size.max(axis=0), 1)  # Squares of huge errors would overflow.
        squares, shares = np.sum(weights * (size / peaks) ** 2, axis=0), weights.sum(axis=0)
        scales = scales if scales is not None else 1 if scoring.scales is None else scoring.scales
        rms = float(np.hypot.reduce(peaks / scales * np.sqrt(squares / shares.sum())))
        return rms, float(np.max(size / scales)), peaks * np.sqrt(squares / np.where(shares > 0, shares, 1))

    def trial(
        self,
        asked: np.ndarray,
        u: np.ndarray,
        y: np.ndarray,
        note: str,
        undone: bool = False,
        length: int | None = None,
        move: int = -1,
    ) -> Trial:
        for signal in (asked, u, y):
            signal.setflags(write=False)
        unscored = Trial(asked, u, y, 0.0, 0.0, note, undone, length, move % len(self.moves))
        rms, peak, _ = self.sizes(unscored)
        return replace(unscored, rms_error=rms, max_error=peak)
