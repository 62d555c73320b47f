"""Everything that a rig knows. The learner's state is not in it: replaying the trials can rebuild that."""

import copy
import functools
import hashlib
from dataclasses import dataclass
from typing import Self

import numpy as np

from jilc.learners.base import Learner
from jilc.plants.limits import Limits


@dataclass(frozen=True, eq=False)
class Trial:
    """One trial on the machine.

    Attributes:
        asked: the input that the rig handed out, [T].
        u: the input that was applied, [T].
        y: the measured output, as it was handed in: y(0..T) or y(1..T).
        rms_error, max_error: over the samples that the input can reach.
        note: any text, such as the name of the log.
        undone: whether it was taken back. It then stays on file, and teaches nothing.
    """

    asked: np.ndarray
    u: np.ndarray
    y: np.ndarray
    rms_error: float
    max_error: float
    note: str = ""
    undone: bool = False

    @functools.cached_property
    def digest(self) -> str:
        """A name for its signals."""
        return _digest(self.asked, self.u, self.y)

    @functools.cached_property
    def output_digest(self) -> str:
        """The same for two logs that are equal from y(1) on."""
        return _digest(self.y[-len(self.u) :] + 0.0)  # The sum makes -0 equal to 0.

    def taken_back(self) -> Self:
        undone = copy.copy(self)
        object.__setattr__(undone, "undone", True)
        return undone


def _digest(*signals: np.ndarray) -> str:
    return hashlib.sha256(np.concatenate(signals).astype("<f8").tobytes()).hexdigest()[:32]


@dataclass(frozen=True, eq=False)
class Journal:
    """`next_input` is None when the learner asked for one that is not finite."""

    learner: Learner
    reference: np.ndarray
    limits: Limits | None
    growth_limit: float
    dt: float | None
    next_input: np.ndarray | None
    records: tuple[Trial, ...] = ()

    @property
    def horizon(self) -> int:
        return len(self.reference) - 1

    @property
    def trials(self) -> tuple[Trial, ...]:
        return tuple(trial for trial in self.records if not trial.undone)

    def error(self, y: np.ndarray) -> np.ndarray:
        """e(1..T)."""
        return self.reference[1:] - y[-self.horizon :]

    def trial(
        self, asked: np.ndarray, u: np.ndarray, y: np.ndarray, note: str, undone: bool = False
    ) -> Trial:
        size = np.abs(self.error(y)[self.learner.delay or 0 :])
        peak = float(size.max())
        rms = peak * float(np.sqrt(np.mean((size / peak) ** 2))) if peak else 0.0
        for signal in (asked, u, y):
            signal.setflags(write=False)
        return Trial(asked, u, y, rms, peak, note, undone)
