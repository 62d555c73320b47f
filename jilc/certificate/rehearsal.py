"""What a rehearsal showed, and whether that is a pass. Every verdict on a learner needs one."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jilc.checks import Value

NEAR_THE_FLOOR = 2.0
"""An error within this multiple of the noise floor leaves nothing worth learning."""

RELAPSE = 10.0
"""A learner no longer holds its error when that has risen to this multiple of what it was."""

LOUDER = 2.0
"""A few runs meet this multiple of the disturbance. What they survive, a rare draw will hardly upset."""

_FALLING = 0.99
_TRACKS, _LOUDEST, _AUDIBLE, _RISING, _FAR = 0.1, 100.0, 0.01, 2.0, 4000


class Floor(NamedTuple):
    """The RMS of the part of the error that is new in each trial: in the true output, and as measured."""

    true: float
    measured: float


class Runs(NamedTuple):
    """A row for each run.

    Attributes:
        rms_error, peak_learned: in each trial, the RMS error and the peak of each learned input.
        peak_input: likewise, of each of the plant's whole inputs, with what any feedback adds.
        u, y, measured: the last trial's learned input, and its true and its measured y(1..T).
        inputs: the learned input of some trials.
    """

    rms_error: Float[np.ndarray, "runs K+1"]
    peak_learned: Float[np.ndarray, "runs K+1 inputs"]
    peak_input: Float[np.ndarray, "runs K+1 inputs"]
    max_estimate: Value  # [runs, N, *inputs], or None if the law keeps no estimate.
    u: Float[np.ndarray, "runs T *inputs"]
    y: Float[np.ndarray, "runs T *outputs"]
    measured: Float[np.ndarray, "runs T *outputs"]
    inputs: Float[np.ndarray, "runs kept T *inputs"]
    unsolved: Int[np.ndarray, " runs"] | None

    @property
    def late(self) -> np.ndarray:
        """The errors of the last quarter of the trials."""
        return self.rms_error[:, -(self.rms_error.shape[1] // 4) :].astype(float)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rehearsal:
    """Long runs of a learner, under the stated disturbance and on the drawn plants.

    It is `passed` if no run diverges, ends above its first error or is still rising fast at the end, and
    noise is not amplified beyond use. Nor may a run diverge under twice the disturbance or, if the learner is
    still on its way at the end, from the input that tracks.

    Attributes:
        amplification: by what factor learning has multiplied the noise in the measured error, by the last
            trial. If no noise was stated, a very faint one was added to find this.
    """

    runs: Runs
    calm: Runs
    loud: Runs
    amplification: float
    first_floor: Floor
    last_floor: Floor
    spread: Floor
    negligible: float
    departures: np.ndarray
    ahead: Runs | None = None

    @property
    def trials(self) -> int:
        """How far it looked."""
        return self.runs.rms_error.shape[1] - 1

    @property
    def samples(self) -> int:
        """How many runs it made."""
        return len(self.runs.rms_error)

    @property
    def passed(self) -> bool:
        return self.fault is None

    @property
    def tracks(self) -> bool:
        """Whether the error of any run fell tenfold, at any time."""
        errors = np.concatenate([self.runs.rms_error, self.calm.rms_error])
        return bool(np.any(errors.min(axis=1) <= _TRACKS * errors[:, 0]))

    @property
    def under_way(self) -> bool:
        """Whether a calm run is still clearly learning at the end."""
        errors = self.calm.rms_error
        falling = errors[:, -1] < _FALLING * errors[:, self.trials // 2]
        return bool(np.any(falling & (errors[:, -1] > _AUDIBLE * errors[:, 0])))

    @property
    def fault(self) -> str | None:
        """What went wrong, in words that follow "It"."""
        if failure := self.failure(self.runs):
            return failure
        audible = self.spread.true > _AUDIBLE * np.median(self.runs.rms_error[:, 0])
        if audible and not self.amplification <= _LOUDEST:
            return f"amplifies noise {self.amplification:.3g}-fold by trial {self.trials:,}"
        if np.isinf(self.loud.rms_error).any():
            return f"has no margin, and diverged under {LOUDER:g} times the stated disturbance"
        if self.ahead is not None and np.isinf(self.ahead.rms_error).any():
            return (
                f"is still learning in trial {self.trials:,}, and diverged from the input that it heads for"
            )
        return None

    def failure(self, runs: Runs) -> str | None:
        def among(failed: np.ndarray) -> str:
            where = f" in {failed.sum()} of {len(failed)} runs" * (len(failed) > 1)
            only_there = runs is self.runs and not np.all(self.departures[failed] == (1, 0), axis=1).any()
            return where + ", if the machine differs from the fit as far as that leaves open" * only_there

        lost, first = np.isinf(runs.rms_error), runs.rms_error[:, 0]
        if lost.any():
            return f"diverged{among(lost[:, -1])}, from trial {np.argmax(lost.any(axis=0)):,} on"
        if (above := (over := self.overshoot(runs)) > 1).any():
            worst = np.argmax(over)
            errors = f"{first[worst]:.3g} to {runs.late[worst].max():.3g}"
            return f"ended above its first error{among(above)}, going from {errors} by trial {self.trials:,}"
        if (rising := self.rising(runs)).any():
            return f"is still rising fast in trial {self.trials:,}{among(rising)}"
        return None

    def bars(self, runs: Runs) -> np.ndarray:
        """The error that each run must end below. One that began at the noise floor may stay near it."""
        first, floor = runs.rms_error[:, 0].astype(float), self.first_floor.measured
        room = np.where(first <= NEAR_THE_FLOOR * floor, 3 * NEAR_THE_FLOOR * floor, first * (1 + 1e-6))
        return room + self.negligible + 1e-300

    def overshoot(self, runs: Runs) -> np.ndarray:
        """Each run's largest late error, over its bar."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(runs.late.max(axis=1) / self.bars(runs), nan=np.inf, posinf=np.inf)

    def held_until(self, since: int) -> int:
        """The last trial up to which no run relapses from the error that the runs have in trial `since`."""
        errors = self.runs.rms_error[:, since:]
        level = RELAPSE * errors[:, 0].max() + 1e3 * self.negligible
        lost = (errors >= np.minimum(level, self.bars(self.runs))[:, None]).any(axis=0)
        return max(since + int(np.argmax(lost)) - 1, 0) if lost.any() else self.trials

    def rising(self, runs: Runs) -> np.ndarray:
        """Whether each run's error grows exponentially, and would pass its bar before long."""
        size = runs.late.shape[1]
        before, late = (
            x.astype(float).mean(axis=1) for x in (runs.rms_error[:, -2 * size : -size], runs.late)
        )
        with np.errstate(invalid="ignore"):
            rate = np.log((late + self.negligible + 1e-300) / (before + self.negligible + 1e-300))
        ahead = (max(_FAR, 2 * self.trials) - self.trials) / size
        return (rate > np.log(_RISING)) & (np.log(late + 1e-300) + ahead * rate > np.log(self.bars(runs)))

    def summary(self) -> dict[str, Any]:
        """The main results as plain numbers and text, ready for JSON."""
        plain = ("passed", "fault", "trials", "samples", "amplification")
        worst = {"late_rms": float(self.runs.late.max()), "peak_input": float(self.runs.peak_input.max())}
        return {name: getattr(self, name) for name in plain} | worst

    def __repr__(self) -> str:
        runs = f"{self.samples} run{'s' * (self.samples > 1)} of {self.trials:,} trials"
        noise = "without bound" if self.amplification == np.inf else f"{self.amplification:.3g}-fold"
        if self.fault:
            return f"Rehearsal failed ({runs}): it {self.fault}. Noise is amplified {noise}."
        late = f"the RMS error ends at {self.runs.late.max():.3g} or less"
        return f"Rehearsal passed ({runs}): {late}, and noise is amplified {noise}."
