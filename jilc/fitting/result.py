"""What `fit` returns."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jilc.checks import Value, is_traced
from jilc.errors import InputError
from jilc.fitting.findings import Findings, error_of
from jilc.fitting.models.general import general_model_in
from jilc.fitting.nonlinear.own import leaf_names
from jilc.fitting.validation.prediction import free_run, run_from, warm_up
from jilc.plants.base import Plant
from jilc.plants.origin import Origin, Plausible
from jilc.signals.lengths import as_vector
from jilc.simulation.disturbance import Disturbance
from jilc.simulation.feedback import Feedback
from jilc.simulation.problem import Problem

POOR = 0.35
"""The held-out error, as a share of the output's standard deviation, above which a fit is poor."""

OPEN = 0.25
"""The doubt in the input gain, as a share of it, above which the data leave it open."""

CONTRARY = "has the opposite sign to the step response"
"""A stored fit keeps this finding only in the words of its warning."""


def outside_the_data(checks: Sequence[tuple[Any, ...]]) -> list[str]:
    """A warning for each signal that leaves its range by more than its slack."""
    return [
        f"{name} spans {signal.min():.4g} to {signal.max():.4g}, outside the range of the data, "
        f"whose {what} span {low:.4g} to {high:.4g}. The model is a guess there. {remedy}"
        for name, signal, what, low, high, slack, remedy in checks
        if signal.min() < low - slack * (high - low) or signal.max() > high + slack * (high - low)
    ]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted plant, with its uncertainty. On several axes, each error has an entry for each output.

    Attributes:
        plant: the model, as a differentiable plant.
        disturbance: the noise and a spread of plausible models, for `tune` and `study`.
        warnings: reasons to distrust the model, each with its remedy.
    """

    plant: Plant
    disturbance: Disturbance
    warnings: tuple[str, ...]
    _findings: Findings

    def __post_init__(self) -> None:
        gain, models = self._findings.gain, self.disturbance.models
        open_gain = gain.doubt > OPEN or any(CONTRARY in text for text in self.warnings)
        plausible = None if models is None else Plausible(models)
        origin = Origin(tuple(self.warnings), self._input_range, self.poor, bool(open_gain), plausible)
        object.__setattr__(self, "plant", self.plant.with_origin(origin))

    @property
    def _input_range(self) -> tuple[Any, Any]:
        return float(self._findings.input_range[0]), float(self._findings.input_range[1])

    @property
    def rmse(self) -> float:
        """The free-run RMS error on the fitted records, in the output's units."""
        return error_of(self._findings.fitted)

    @property
    def validation_rmse(self) -> float | None:
        """The free-run RMS error on the held-out data. None if nothing was held out."""
        return error_of(self._findings.held_out) if self._findings.held_out else None

    @property
    def poor(self) -> bool:
        """Whether either error is above 35% of the output's standard deviation, or of a loop's error."""
        return bool(max(self.rmse, self.validation_rmse or 0) > POOR * self._findings.scale)

    def problem(self, reference: Value, u0: Value | None = None, **options: Any) -> Problem:
        """The task of following `reference` with the fitted plant. `options` go to `jilc.Problem`.

        It warns if the reference, or u0, leaves the range of the data. A fit in closed loop brings its
        controller, unless `feedback` is given.
        """
        model, loop = general_model_in(self.plant), self._findings.loop
        if loop is not None and "feedback" not in options:
            options["feedback"] = Feedback((*loop.controller, self._findings.dt or True))
        if model is not None:
            options |= {"delay": model.wait} if options.get("delay") is None else {}
        problem = Problem(self.plant, reference, u0, **options)
        if not is_traced(problem.reference, problem.u0):
            for message in self._doubts(problem):
                warnings.warn(message, stacklevel=2)
        return problem

    def _doubts(self, problem: Problem) -> list[str]:
        reached, model = self._findings.output_range, general_model_in(self.plant)
        wanted = problem.reference[1 + problem.delay :]
        checks = [("The reference", wanted, "outputs", *reached, 0.05, "Log a run that covers it.")]
        if problem.feedback is None:
            checks.append(
                ("u0", problem.u0, "inputs", *self._findings.input_range, 1.0, "Give a u0 among them.")
            )
        found = outside_the_data(checks)
        if model is not None and "gain" in model.params and problem.horizon > model.span + model.wait:
            found.append(
                f"The model varies over a trial of {model.span + model.wait} steps, but the reference has "
                f"{problem.horizon}. The later steps are a guess. Log trials of the same length."
            )
        return found

    def predict(self, u: Value, y: Value | None = None) -> np.ndarray:
        """The free-run output y(0..T) under u(0..T-1), in open loop.

        The rows are as in the logs. If their output responds in the row of its input, so does this one.

        Args:
            y: measured outputs from t = 0. The first five, after any dead time, set the initial state,
                and the rest are not read. Without it the run starts as the fitted records did.
        """
        u = as_vector(u, "u")
        if not len(u):
            raise InputError("u is empty. Give the input u(0..T-1).")
        same_row = self._findings.same_row
        if y is None:
            return free_run(self.plant, np.append(u, u[-1:] if same_row else []))[same_row:]
        u = np.append(u[1:], u[-1]) if same_row else u
        first = as_vector(y, "y")[: min(warm_up(self.plant), len(u) + 1)]
        if not len(first):
            raise InputError("y is empty. Give the first measured outputs, or leave y out.")
        return run_from(self.plant, u, first, self._findings.outputs.std(), self._findings.step_noise)

    def summary(self) -> dict[str, Any]:
        """The model and its errors, in plain numbers and text."""
        found, noise, model = self._findings, self.disturbance, general_model_in(self.plant)
        held_out = self.validation_rmse
        records, samples = found.size or (len(found.fitted), len(found.outputs))
        summary: dict[str, Any] = {
            "model": "own" if model is None else model.kind,
            "order": None if model is None else len(model.params["x0"]),
            "delay": found.delay,
            "time_varying": None if model is None else "gain" in model.params,
            "dt": found.dt,
            "same_row": found.same_row,
            "closed_loop": found.loop is not None,
            "records": records,
            "samples": samples,
            "rmse": self.rmse,
            "validation_rmse": held_out,
            "validation_relative": None if held_out is None else held_out / found.scale,
            "poor": self.poor,
            "input_gain": found.gain._asdict(),
            "input_range": list(found.input_range),
            "output_range": list(found.output_range),
            "noise": {
                name: float(0 if (level := getattr(noise, name)) is None else level)
                for name in ("w", "colour", "repeating_w", "delta")
            },
            "models": 0 if noise.models is None else len(jax.tree.leaves(noise.models)[0]),
        }
        if model is None or model.kind == "mass":
            summary["parameters"] = self._parameters()
        return summary | {"warnings": list(self.warnings)}

    def _parameters(self) -> dict[str, dict[str, Any]]:
        if (model := general_model_in(self.plant)) is not None:
            spread = model.mechanics(self.disturbance.models or model.params)
            found = model.mechanics(model.params)
            return {name: {"value": float(found[name]), "std": float(np.std(spread[name]))} for name in found}
        values = jax.tree.leaves(self.plant.params)
        drawn = jax.tree.leaves(self.disturbance.models) or [value[None] for value in values]
        return {
            name: {"value": np.asarray(value).tolist(), "std": np.std(models, axis=0).tolist()}
            for name, value, models in zip(leaf_names(self.plant.params), values, drawn, strict=True)
            if name in self._findings.free
        }

    def plot(self, ax: Any = None) -> Any:
        """The measured output and the free run on the held-out data or, without any, on the records."""
        from jilc.plots.fit import plot_fit

        return plot_fit(self._findings, ax)

    def __repr__(self) -> str:
        shown = {key: self.summary()[key] for key in ("model", "order", "delay", "rmse", "validation_rmse")}
        fields = (
            f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value!r}"
            for key, value in shown.items()
        )
        return f"Fit({', '.join(fields)}, warnings={len(self.warnings)})"
