"""`sweep`: a study at each point of a grid."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jilc import resources
from jilc.atomic import PathLike
from jilc.certificate.choice import condition_of
from jilc.certificate.convergence import Condition
from jilc.certificate.slopes import beta_f_of, sample_slopes
from jilc.checks import Value, count, instance, real
from jilc.errors import InputError, unknown
from jilc.learners.base import Learner
from jilc.simulation.analysis.survey import survey
from jilc.simulation.disturbance import (
    Disturbance,
    Realization,
    Uncertainty,
    as_key,
    is_random,
    with_alternatives,
)
from jilc.simulation.fast.batch import Job, Progress, choose_lanes, evaluate
from jilc.simulation.problem import Problem
from jilc.simulation.results import Run
from jilc.simulation.trials import checked
from jilc.studies.statistics import estimate

_LEVELS = ("w", "delta", "noise", "colour", "repeating_w", "repeating_delta", "fade", "short", "shortest")
Setting = tuple[Problem, Learner, Uncertainty]


@dataclass(frozen=True, eq=False)
class Sweep:
    """Results on a grid, with an axis for each swept name.

    Attributes:
        axes: the values of each name.
        final_rms: the last trial's RMS error, [*grid, samples]; infinite where a run diverged.
        margin: for Algorithm 1, the log of the lesser ratio of the sides of (19), [*grid]. It is
            positive where (19) holds, with β_θ̂ the cap or, without one, the largest estimate seen.
    """

    axes: dict[str, np.ndarray]
    final_rms: np.ndarray
    margin: np.ndarray | None

    @property
    def diverged_share(self) -> np.ndarray:
        return np.isinf(self.final_rms).mean(axis=-1)

    def score(self, statistic: str = "geometric") -> np.ndarray:
        """As `Study.score`, without the interval, [*grid]."""
        return np.apply_along_axis(lambda values: estimate(values, statistic).value, -1, self.final_rms)

    def summary(self) -> dict[str, Any]:
        """The main results as plain numbers and text, ready for JSON."""
        arrays = {"score": self.score(), "diverged_share": self.diverged_share, "margin": self.margin}
        return {"axes": self.axes} | {name: array for name, array in arrays.items() if array is not None}

    def export(self, path: PathLike) -> None:
        """Write a row for each point to a .csv file, or every array to a .npz file."""
        from jilc.files.tables import export

        maps = {name: array for name, array in self.summary().items() if name != "axes"}
        grid = dict(zip(self.axes, np.meshgrid(*self.axes.values(), indexing="ij"), strict=True))
        columns = {name: array.ravel() for name, array in (grid | maps).items()}
        export(path, columns, self.axes | maps | {"final_rms": self.final_rms})

    def plot(self, ax: Any = None) -> Any:
        """Draw the score with the boundary of (19) over it, and return the axes."""
        from jilc.plots.sweep import draw_sweep

        return draw_sweep(self.axes, self.score(), self.margin, ax)


class _SweepJob(Job):
    names: tuple[str, ...] = eqx.field(static=True)

    def at(self, point: Value) -> Setting:
        setting: Setting = (self.problem, self.learner, self.disturbance)
        for name, value in zip(self.names, point, strict=True):
            setting = _with(*setting, name, value)
        return setting

    @property
    def shares_draws(self) -> bool:
        return not any(name in _LEVELS or name.startswith("plant.") for name in self.names)

    def measure(self, learner: Learner, run: Run) -> tuple[Array, Array | None]:
        return run.rms_error[-1], run.max_estimate


def sweep(
    problem: Problem,
    learner: Learner,
    over: Mapping[str, Value],
    trials: int = 50,
    disturbance: Uncertainty = None,
    samples: int = 64,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> Sweep:
    """Map the error over one or two quantities, with the same realizations at every point.

    Args:
        over: values by name. A name is a field of the learner (`lam`), one of its weights (`gamma2`),
            a level of the disturbance (`w`), or a number among the plant's params (`plant.mass`).

    Examples:
        >>> grid = {"lam": [0.5, 1.0, 2.0], "w": [0.0, 0.01]}
        >>> jilc.sweep(jilc.examples.smooth(), jilc.AdaptiveILC(), grid, trials=10).score().shape
        (3, 2)
    """
    learner, trials = checked(problem, learner, trials, disturbance)
    disturbance = with_alternatives(disturbance, problem)
    instance("over", over, Mapping, 'a dictionary such as {"lam": [0.5, 1, 2]}')  # type: ignore[type-abstract]
    if len(over) not in (1, 2):
        raise InputError(f"A sweep takes one or two names, but got {len(over)}.")
    axes = {name: real(f"The values of {name}", values, (1,)) for name, values in over.items()}
    shape, key = tuple(map(len, axes.values())), as_key(seed)
    samples = count("samples", samples, 1)
    resources.require_memory(
        32.0 * np.prod(shape) * (samples + problem.horizon), f"A sweep of {shape} points"
    )
    points = np.array(list(itertools.product(*axes.values())))
    job = _SweepJob(problem, learner, disturbance, tuple(axes))
    settings = [job.at(point) for point in points]  # Concrete, so that every value is checked.
    widest = next((level for _, _, level in settings if is_random(level)), None)
    samples = 1 if widest is None else samples
    lanes = choose_lanes(Job(problem, learner, widest), trials, samples, len(points))

    final, peaks = [], []
    step = jax.device_count() * max(1, 8 * lanes // samples)
    for first in range(0, len(points), step):
        rms, peak = evaluate(job, points[first : first + step], key, samples, trials=trials, lanes=lanes)
        final.append(rms)
        peaks += [None] * len(rms) if peak is None else list(peak.max(axis=1))
        if progress is not None:
            done = min(first + step, len(points))
            progress(done / len(points), f"{done} of {len(points)} points")
    condition = condition_of(learner)
    margin = None if condition is None else _margins(condition, job, settings, peaks).reshape(shape)
    return Sweep(axes, np.concatenate(final).reshape(*shape, samples), margin)


def _with(problem: Problem, learner: Learner, disturbance: Uncertainty, name: str, value: Value) -> Setting:
    fields = learner.law.arguments() | learner.arguments()
    numbers = [
        key
        for key, x in fields.items()
        if hasattr(x, "shape") and key not in ("gamma", "model", "anneal", "coupling", "coefficients")
    ]
    weights = [f"gamma{i + 1}" for i in range(len(fields.get("gamma", ())))]
    params = problem.plant.params if isinstance(problem.plant.params, dict) else {}
    physical = [f"plant.{key}" for key, part in params.items() if getattr(part, "shape", None) == ()]
    if name in numbers:
        return problem, learner.replace(**{name: value}), disturbance
    if name in weights:
        gamma = list(fields["gamma"])
        gamma[int(re.sub(r"\D", "", name)) - 1] = value + np.zeros(gamma[0].shape)
        return problem, learner.replace(gamma=gamma), disturbance
    if name in _LEVELS:
        if isinstance(disturbance, Realization):
            raise InputError(f"A sweep of {name} needs a Disturbance, not a given Realization.")
        return problem, learner, (disturbance or Disturbance()).replace(**{name: value})
    if name in physical:
        if getattr(disturbance, "params" if isinstance(disturbance, Realization) else "models", None):
            raise InputError(f"The disturbance replaces the plant's params, so {name} would have no effect.")
        plant = problem.plant.with_params(params | {name.removeprefix("plant."): value})
        return problem.with_plant(plant), learner, disturbance
    raise unknown("name to sweep", name, [*numbers, *weights, *_LEVELS, *physical])


def _margins(condition: Condition, job: _SweepJob, settings: list[Setting], peaks: list[Value]) -> np.ndarray:
    plant_varies = any(name.startswith("plant.") for name in job.names)
    surveyed, margins, beta_f = survey(job.problem), [], None
    for (problem, learner, _), peak in zip(settings, peaks, strict=True):
        if beta_f is None or plant_varies:
            # Declared bounds speak of the plant as it was given.
            problem = problem.replace(bounds=None) if plant_varies else problem
            beta_f, _ = beta_f_of(problem, sample_slopes(problem, surveyed, job.disturbance))
        margins.append(condition.margin(learner.law, beta_f, peak))
    return np.array(margins)
