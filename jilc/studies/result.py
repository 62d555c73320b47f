"""What a study returns."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jilc.atomic import PathLike
from jilc.checks import AnyArray, choice, count, in_working_precision, leaf_names, real
from jilc.errors import InputError
from jilc.learners.base import Learner
from jilc.simulation.disturbance import Disturbance, Realization, Uncertainty, as_key, is_random, realize
from jilc.simulation.fast.batch import Progress
from jilc.simulation.fast.blocks import realization_key
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.trials import simulate
from jilc.studies.sensitivity import SCALES, Sensitivity, entry_name, sensitivity
from jilc.studies.statistics import STATISTICS, Estimate, estimate, quantiles, share

_MOST_COLUMNS, _FEWEST_SAMPLES = 256, 16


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

    def exceeds(self, tolerance: float) -> Estimate:
        """The chance that the last trial's RMS error is above `tolerance`, with an exact 95% interval."""
        above = self.final_rms > real("tolerance", tolerance, sign="non-negative")
        return share(above, random=is_random(self.disturbance))

    @functools.cached_property
    def params(self) -> PyTree:
        """The plant's parameters in each realization, with a first axis for those. None if none is drawn."""
        indices = np.arange(self.samples, dtype=np.uint32)
        drawn = _drawn_params(self.problem, self.disturbance, as_key(self.seed), indices, self.trials)
        return jax.tree.map(np.asarray, drawn)

    def sensitivity(
        self, samples: int | None = None, scale: str | None = None, *, progress: Progress | None = None
    ) -> Sensitivity:
        """Rank the uncertain parameters and the disturbances by their share of the final error's spread.

        It runs the study again for each of them, and twice more.

        Args:
            samples: how many runs to make each time. By default, as many as the study has.
            scale: take the variance of the error ("linear"), of its "log", or of its "rank" among the runs.
                The default is linear, or rank if a run diverges. Choose log if the errors span decades.
            progress: a function that is called with the fraction done and a line of text.
        """
        if not (isinstance(self.disturbance, Disturbance) and self.disturbance.is_random):
            raise InputError("Nothing is random in this study, so it has no spread. Give it a Disturbance.")
        samples = count("samples", self.samples if samples is None else samples, _FEWEST_SAMPLES)
        scale = None if scale is None else choice("scale", scale, SCALES)
        job = (self.problem, self.learner, self.disturbance)
        return sensitivity(*job, self.trials, samples, self.seed, scale, progress)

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
            summary["exceeds_tolerance"] = self.exceeds(tolerance)._asdict()
        return summary

    def export(self, path: PathLike) -> None:
        """Write a row for each realization to a .csv file, or every array to a .npz file.

        Both hold the parameters that were drawn. One of more than 256 entries is only in the second.
        """
        from jilc.files.tables import export

        final = {"final_rms": self.final_rms, "final_max": self.max_error[:, -1]}
        peaks = {"peak_error": self.peak_error, "peak_input": self.peak_input}
        columns = {"index": np.arange(self.samples), **final, **peaks, "diverged_at": self.diverged_at}
        curves = {name: getattr(self, name) for name in ("rms_error", "max_error", "rms_by_output")}
        each = {f"final_rms {name}": errors for name, errors in self._by_output.items()}
        named = zip(leaf_names(self.params), jax.tree.leaves(self.params), strict=True)
        drawn = {name: values for name, values in named if (values != values[:1]).any() or self.samples == 1}
        each |= {
            entry_name(name, at): values[:, *at]
            for name, values in drawn.items()
            for at in np.ndindex(values.shape[1:])
            if values[0].size <= _MOST_COLUMNS
        }
        arrays = {name: x for name, x in curves.items() if x is not None}
        export(path, columns | each, columns | arrays | {entry_name(name): x for name, x in drawn.items()})

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Draw the median learning curve with its bands, and return the axes."""
        from jilc.plots.curves import draw_bands

        return draw_bands(self.rms_error, ax, **style)

    def __repr__(self) -> str:
        return (
            f"Study of {self.samples} realizations: RMS error {self.score()} at trial {self.trials}, "
            f"{self.diverged.sum()} diverged"
        )


@functools.partial(jax.jit, static_argnames="trials")
def _drawn_params(
    problem: Problem, disturbance: Uncertainty, key: PRNGKeyArray, indices: Array, trials: int
) -> PyTree:
    """The compiler drops the signals, which are not returned."""
    problem, disturbance = in_working_precision((problem, disturbance))
    return jax.vmap(lambda index: realize(disturbance, problem, trials, realization_key(key, index)).params)(
        indices
    )
