"""What `fit` returns."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jilc.checks import Value, is_traced, leaf_names
from jilc.errors import InputError
from jilc.fitting.data.paths import latest
from jilc.fitting.findings import POOR, Findings, error_of
from jilc.fitting.models.general import GeneralModel, fitted_model_in
from jilc.fitting.models.stacked import StackedModel
from jilc.fitting.patience import INTERRUPTED
from jilc.fitting.validation.prediction import Start, free_run, warm_up
from jilc.plants.base import Plant
from jilc.plants.linear.systems import narrowed
from jilc.plants.origin import Origin, Plausible
from jilc.signals.lengths import as_columns
from jilc.simulation.disturbance import Disturbance
from jilc.simulation.feedback import Feedback
from jilc.simulation.problem import Problem

OPEN = 0.25
"""The doubt in the input gain, as a share of it, above which the data leave it open."""

CONTRARY = "has the opposite sign to the step response"
RUNS_AWAY = "The model runs away on its own data"
"""A stored fit keeps these findings only in the words of its warnings."""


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
        found, models = self._findings, self.disturbance.models
        doubt = max(each.gain.doubt if each.gain else 0.0 for each in found.outputs)
        open_gain = doubt > OPEN or any(CONTRARY in text for text in self.warnings)
        low, high = (self._squeezed(tuple(ends)) for ends in found.input_ranges.tolist())
        plausible = None if models is None else Plausible(models)
        origin = Origin(tuple(self.warnings), (low, high), self.poor, bool(open_gain), plausible)
        object.__setattr__(self, "plant", self.plant.with_origin(origin))

    def _squeezed(self, by_channel: Any) -> Any:
        """On one axis, what is shown has no entry for each channel."""
        return by_channel if self.plant.channels.several else by_channel[0]

    def _numbers(self, by_output: Sequence[float | None]) -> Any:
        if None in by_output:
            return None
        array = np.reshape(np.array(by_output), self.plant.channels.y_shape)
        return array if array.ndim else float(array)

    @property
    def rmse(self) -> Any:
        """The free-run RMS error on the fitted records, in the output's units."""
        return self._numbers([each.rmse for each in self._findings.outputs])

    @property
    def validation_rmse(self) -> Any:
        """The free-run RMS error on the held-out data. None if nothing was held out."""
        return self._numbers([each.validation_rmse for each in self._findings.outputs])

    @property
    def relative_error(self) -> Any:
        """The larger of the two errors, as a share of the output's standard deviation or a loop's error."""
        return self._numbers([each.relative_error for each in self._findings.outputs])

    @property
    def poor(self) -> bool:
        """Whether any `relative_error` is above 35%, or the model `runs_away`."""
        return self.runs_away or any(each.relative_error > POOR for each in self._findings.outputs)

    @property
    def runs_away(self) -> bool:
        """Whether a free run of a log misses it by ten times its range. `save` refuses such a fit."""
        said = any(RUNS_AWAY in text for text in self.warnings)
        return said or any(each.runs_away for each in self._findings.outputs)

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C ended the search early."""
        return INTERRUPTED in self.warnings

    def problem(self, reference: Value, u0: Value | None = None, **options: Any) -> Problem:
        """The task of following `reference` with the fitted plant. `options` go to `jilc.Problem`.

        It warns if the reference, or u0, leaves the range of the data. A fit in closed loop brings its
        controller, unless `feedback` is given.
        """
        model, controller = self.plant.core, self._findings.controller
        if controller is not None and "feedback" not in options:
            options["feedback"] = Feedback((*narrowed(controller), self._findings.dt or True))
        if isinstance(model, GeneralModel) and options.get("delay") is None:
            options["delay"] = model.wait
        problem = Problem(self.plant, reference, u0, **options)
        if not is_traced(problem.reference, problem.u0):
            for message in self._doubts(problem):
                warnings.warn(message, stacklevel=2)
        return problem

    def _doubts(self, problem: Problem) -> list[str]:
        found, channels, model = self._findings, self.plant.channels, fitted_model_in(self.plant)
        wanted = np.reshape(problem.reference[1 + problem.delay :], (-1, len(channels.outputs))).T
        checks = [
            (f"The reference of {name}", signal, "outputs", each.extent, 0.05, "Log a run that covers it.")
            for name, signal, each in zip(channels.outputs, wanted, found.outputs, strict=True)
        ]
        if problem.feedback is None:
            u0 = np.reshape(problem.u0, (-1, len(channels.inputs))).T
            for name, signal, ends in zip(channels.inputs, u0, found.input_ranges.T, strict=True):
                checks.append((f"u0 of {name}", signal, "inputs", ends, 1.0, "Give a u0 among them."))
        messages = [
            f"{name} spans {signal.min():.4g} to {signal.max():.4g}, outside the range of the data, "
            f"whose {what} span {low:.4g} to {high:.4g}. The model is a guess there. {remedy}"
            for name, signal, what, (low, high), slack, remedy in checks
            if signal.min() < low - slack * (high - low) or signal.max() > high + slack * (high - low)
        ]
        spans = [x.span + latest(x.paths) for x in model.structures if x.layout.terms] if model else []
        if spans and problem.horizon > min(spans):
            messages.append(
                f"The model varies over a trial of {min(spans)} steps, but the reference has "
                f"{problem.horizon}. The later steps are a guess. Log trials of the same length."
            )
        return messages

    def predict(self, u: Value, y: Value | None = None) -> Float[np.ndarray, "T+1 *outputs"]:
        """The free-run output y(0..T) under u(0..T-1), in open loop.

        The rows are as in the logs. If their output responds in the row of its input, so does this one.

        Args:
            y: measured outputs from t = 0. The first five, after any dead time, set the initial state,
                and the rest are not read. Without it the run starts as the fitted records did.
        """
        plant, found, (outputs, inputs) = self.plant, self._findings, self.plant.channels.counts
        if not len(u := as_columns(u, "u", (inputs,))):
            raise InputError("u is empty. Give the input u(0..T-1).")
        u = np.vstack([u, u[-1]]) if found.same_row else u
        if y is None:
            return free_run(plant, u)[found.same_row :].reshape(-1, *plant.channels.y_shape)
        plant, u = plant.held(waiting=True) if isinstance(plant, StackedModel) else plant, u[found.same_row :]
        if not len(first := as_columns(y, "y", (outputs,))[: min(warm_up(plant), len(u) + 1)]):
            raise InputError("y is empty. Give the first measured outputs, or leave y out.")
        start = Start(plant, u, first, np.array([each.spread for each in found.outputs]), found.step_noise)
        return start.run().reshape(-1, *plant.channels.y_shape)

    def summary(self) -> dict[str, Any]:
        """The model and its errors, in plain numbers and text."""
        found, noise, model = self._findings, self.disturbance, fitted_model_in(self.plant)
        layouts = [each.layout for each in model.structures] if model else []
        kinds = [layout.kind for layout in layouts] or ["own"] * len(found.outputs)
        by_channel: dict[str, list[Any]] = {
            "output_model": kinds,
            "order": [layout.order - layout.memory for layout in layouts],
            "delay": [each.delay for each in found.outputs],
            "time_varying": [layout.terms > 0 for layout in layouts],
            "rmse": [each.rmse for each in found.outputs],
            "validation_rmse": [each.validation_rmse for each in found.outputs if each.held_out],
            "validation_relative": [error_of(x.held_out) / x.scale for x in found.outputs if x.held_out],
            "input_gain": [each.gain._asdict() for each in found.outputs if each.gain],
            "input_range": found.input_ranges.T.tolist(),
            "output_range": [list(each.extent) for each in found.outputs],
        }
        levels = {name: getattr(noise, name) for name in ("w", "colour", "repeating_w", "delta")}
        return {
            "model": max(kinds, key=("linear", "mass", "polynomial", "nonlinear", "own").index),
            "inputs": self.plant.channels.inputs,
            "outputs": self.plant.channels.outputs,
            **{key: self._squeezed(values) if values else None for key, values in by_channel.items()},
            "dt": found.dt,
            "same_row": found.same_row,
            "closed_loop": found.controller is not None,
            "records": found.size[0],
            "samples": found.size[1],
            "poor": self.poor,
            "noise": {name: np.asarray(0.0 if x is None else x).tolist() for name, x in levels.items()},
            "models": 0 if noise.models is None else len(jax.tree.leaves(noise.models)[0]),
            **({"parameters": self._parameters()} if {"own", "mass"} & set(kinds) else {}),
            "warnings": list(self.warnings),
        }

    def _parameters(self) -> dict[str, dict[str, Any]]:
        if (model := fitted_model_in(self.plant)) is not None:
            models = self.disturbance.models or model.params
            masses = [
                (model.mechanics(model.params, i), model.mechanics(models, i)) if each.layout.mass else None
                for i, each in enumerate(model.structures)
            ]
            return {
                name: {
                    "value": self._squeezed([pair and float(pair[0][name][0]) for pair in masses]),
                    "std": self._squeezed([pair and float(pair[1][name].std()) for pair in masses]),
                }
                for name in ("mass", "viscous", "dry", "load")
            }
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

        names = self.plant.channels.outputs
        return self._squeezed(plot_fit(self._findings, ["output"] if names == ("y",) else names, ax))

    def __repr__(self) -> str:
        shown = {key: self.summary()[key] for key in ("model", "order", "delay", "rmse", "validation_rmse")}
        fields = (
            f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value!r}"
            for key, value in shown.items()
        )
        return f"Fit({', '.join(fields)}, warnings={len(self.warnings)})"
