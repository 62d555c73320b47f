"""What a study returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jilc.atomic import PathLike
from jilc.checks import AnyArray, count, real
from jilc.errors import InputError
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Realization, Uncertainty, as_key, is_random, realize
from jilc.simulation.fast.blocks import realization_key
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.trials import simulate
from jilc.studies.statistics import STATISTICS, Estimate, estimate, quantiles, share


class Records(NamedTuple):
    """What is kept of each realization."""

    rms_error: Float[AnyArray, "*samples K+1"]
    max_error: Float[AnyArray, "*samples K+1"]
    peak_input: Float[AnyArray, " *samples"]
    diverged_at: Int[AnyArray, " *samples"]
    rms_by_output: Float[AnyArray, "*samples K+1 outputs"] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `study` returns. From the trial at which a realization diverges, its values are infinite.

    Attributes:
        rms_error, max_error: the RMS and the largest error of every trial, [samples, trials + 1].
        peak_input: the largest input in any trial, [samples].
        diverged_at: the trial at which each diverged, or -1.
        rms_by_output: on several axes, each output's RMS error in its own unit, [samples, trials + 1,
            outputs].
    """

    problem: Problem
    learner: Learner
    disturbance: Uncertainty
    seed: int
    rms_error: np.ndarray
    max_error: np.ndarray
    peak_input: np.ndarray
    diverged_at: np.ndarray
    rms_by_output: np.ndarray | None = None

    @property
    def samples(self) -> int:
        return len(self.rms_error)

    @property
    def trials(self) -> int:
        return self.rms_error.shape[1] - 1

    @property
    def final_rms(self) -> np.ndarray:
        """The last trial's RMS error in each realization, [samples]."""
        return self.rms_error[:, -1]

    @property
    def peak_error(self) -> np.ndarray:
        """The largest error at any step of any trial, [samples]."""
        return self.max_error.max(axis=1)

    @property
    def diverged(self) -> np.ndarray:
        return self.diverged_at >= 0

    @property
    def diverged_share(self) -> Estimate:
        """The share of realizations that diverged, with an exact 95% interval."""
        return share(self.diverged, random=is_random(self.disturbance))

    @property
    def worst(self) -> int:
        """The index of the realization that diverged first or, if none did, that ended worst."""
        if self.diverged.any():
            return int(np.argmin(np.where(self.diverged, self.diverged_at, np.inf)))
        return int(np.argmax(self.final_rms))

    def score(self, statistic: str = "geometric") -> Estimate:
        """The last trial's RMS error: its "geometric" mean, "mean", "median" or "tail" (the worst tenth)."""
        return estimate(self.final_rms, statistic, random=is_random(self.disturbance))

    def bands(self, levels: tuple[float, ...] = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Quantiles of the RMS error, [levels, K+1]."""
        if np.max(real("levels", levels, (0, 1), "non-negative")) > 1:
            raise InputError(f"Quantile levels lie between 0 and 1, but are {levels}.")
        return quantiles(self.rms_error, levels)

    def trials_to(self, tolerance: float) -> np.ndarray:
        """The trial from which the RMS error stays within `tolerance`, or infinity; [samples]."""
        outside = self.rms_error > real("tolerance", tolerance, sign="non-negative")
        settled = np.where(outside.any(axis=1), self.trials + 1 - np.argmax(outside[:, ::-1], axis=1), 0)
        return np.where(outside[:, -1], np.inf, settled)

    def realization(self, index: int) -> Realization:
        """The disturbances and plant parameters of one realization."""
        if count("index", index) >= self.samples:
            raise InputError(f"index must be below the study's {self.samples} samples, but is {index}.")
        return realize(self.disturbance, self.problem, self.trials, realization_key(as_key(self.seed), index))

    def replay(self, index: int, *, history: bool | str = True) -> Run:
        """Run one realization again, on its own."""
        return simulate(self.problem, self.learner, self.trials, self.realization(index), history=history)

    @property
    def _by_output(self) -> dict[str, np.ndarray]:
        each = self.problem.channels.by_output(self.rms_by_output)
        return {name: errors[:, -1] for name, errors in each.items()}

    def summary(self, tolerance: float | None = None) -> dict[str, Any]:
        """The main results as plain numbers and text, ready for JSON."""

        def spread(values: np.ndarray) -> dict[str, float]:
            levels = quantiles(values, (0.5, 0.95, 1.0)).tolist()
            return dict(zip(("median", "95%", "worst"), levels, strict=True))

        summary = {
            "trials": self.trials,
            "samples": self.samples,
            "seed": self.seed,
            "final_rms": {name: self.score(name)._asdict() for name in STATISTICS},
            "diverged_share": self.diverged_share._asdict(),
            "peak_error": spread(self.peak_error),
            "peak_input": spread(self.peak_input),
            "worst": {"index": self.worst, "final_rms": float(self.final_rms[self.worst])},
        }
        if self._by_output:
            summary["final_rms_by_output"] = {
                name: spread(errors) for name, errors in self._by_output.items()
            }
        if tolerance is not None:
            needed = self.trials_to(tolerance)
            reached = {"tolerance": tolerance, "share_reached": float(np.isfinite(needed).mean())}
            summary["trials_to_tolerance"] = reached | spread(needed)
        return summary

    def export(self, path: PathLike) -> None:
        """Write a row for each realization to a .csv file, or every array to a .npz file."""
        from jilc.files.tables import export

        final = {"final_rms": self.final_rms, "final_max": self.max_error[:, -1]}
        peaks = {"peak_error": self.peak_error, "peak_input": self.peak_input}
        columns = {"index": np.arange(self.samples), **final, **peaks, "diverged_at": self.diverged_at}
        curves = {name: getattr(self, name) for name in ("rms_error", "max_error", "rms_by_output")}
        each = {f"final_rms {name}": errors for name, errors in self._by_output.items()}
        export(path, columns | each, columns | {name: x for name, x in curves.items() if x is not None})

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the median learning curve with its bands, and return the axes."""
        from jilc.plots.curves import draw_bands

        return draw_bands(self.rms_error, ax, **style)

    def __repr__(self) -> str:
        return (
            f"Study of {self.samples} realizations: RMS error {self.score()} at trial {self.trials}, "
            f"{self.diverged.sum()} diverged"
        )
