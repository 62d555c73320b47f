"""What `fit` returns on several axes."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jilc.checks import Value
from jilc.errors import InputError
from jilc.fitting.findings import Findings, error_of
from jilc.fitting.models.paths import LinearPaths
from jilc.fitting.result import POOR, Fit, outside_the_data
from jilc.fitting.several_models import run_from, warm_up
from jilc.fitting.validation.prediction import free_run
from jilc.signals.lengths import as_columns
from jilc.simulation.problem import Problem


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AxesFit(Fit):
    """A `Fit` whose errors have an entry for each output, in that output's unit."""

    _by_output: tuple[Findings, ...]
    _input_ranges: np.ndarray

    @property
    def _input_range(self) -> tuple[Any, Any]:
        low, high = map(tuple, self._input_ranges.tolist())
        return low, high

    @property
    def rmse(self) -> Any:
        return np.array([error_of(found.fitted) for found in self._by_output])

    @property
    def validation_rmse(self) -> Any:
        return (
            np.array([error_of(found.held_out) for found in self._by_output])
            if self._findings.held_out
            else None
        )

    @property
    def poor(self) -> bool:
        return bool(np.any(self.relative_error > POOR))

    @property
    def relative_error(self) -> np.ndarray:
        """The larger of each output's two errors, as a share of its spread or its loop's error."""
        held_out = 0 if self.validation_rmse is None else self.validation_rmse
        return np.maximum(self.rmse, held_out) / [found.scale for found in self._by_output]

    def _doubts(self, problem: Problem) -> list[str]:
        channels, wanted = problem.channels, problem.reference[1 + problem.delay :].T
        checks: list[tuple[Any, ...]] = [
            (
                f"The reference of {name}",
                signal,
                "outputs",
                *found.output_range,
                0.05,
                "Log a run that covers it.",
            )
            for name, signal, found in zip(channels.outputs, wanted, self._by_output, strict=True)
        ]
        for name, signal, ends in zip(channels.inputs, problem.u0.T, self._input_ranges.T, strict=True):
            checks += [(f"u0 of {name}", signal, "inputs", *ends, 1.0, "Give a u0 among them.")] * (
                problem.feedback is None
            )
        return outside_the_data(checks)

    def predict(self, u: Value, y: Value | None = None) -> np.ndarray:
        channels, same_row = self.plant.channels, self._findings.same_row
        if not len(u := as_columns(u, "u", channels.u_shape)):
            raise InputError("u is empty. Give the input u(0..T-1).")
        if y is None:
            return free_run(
                self.plant, np.vstack([u, u[-1:]]) if same_row else u, np.zeros(channels.y_shape)
            )[same_row:]
        first = as_columns(y, "y", channels.y_shape)[: min(warm_up(self.plant), len(u) + 1)]
        if not len(first):
            raise InputError("y is empty. Give the first measured outputs, or leave y out.")
        return run_from(self.plant, np.vstack([u[1:], u[-1:]]) if same_row else u, first, len(first))

    def summary(self) -> dict[str, Any]:
        found, noise, linear = self._findings, self.disturbance, isinstance(self.plant, LinearPaths)
        held_out, scales = self.validation_rmse, [each.scale for each in self._by_output]
        summary: dict[str, Any] = {
            "model": "linear" if linear else "own",
            "inputs": self.plant.channels.inputs,
            "outputs": self.plant.channels.outputs,
            "order": np.count_nonzero(self.plant.params["a"], axis=1).tolist() if linear else None,
            "delay": [each.delay for each in self._by_output],
            "dt": found.dt,
            "same_row": found.same_row,
            "closed_loop": found.loop is not None,
            **dict(zip(("records", "samples"), found.size or (), strict=False)),
            "rmse": self.rmse.tolist(),
            "validation_rmse": None if held_out is None else held_out.tolist(),
            "validation_relative": None if held_out is None else (held_out / scales).tolist(),
            "poor": self.poor,
            "input_range": self._input_ranges.T.tolist(),
            "output_range": [list(each.output_range) for each in self._by_output],
            "noise": {
                name: np.asarray(0.0 if (x := getattr(noise, name)) is None else x).tolist()
                for name in ("w", "colour", "repeating_w", "delta")
            },
            "models": 0 if noise.models is None else len(jax.tree.leaves(noise.models)[0]),
        }
        return (
            summary
            | ({} if linear else {"parameters": self._parameters()})
            | {"warnings": list(self.warnings)}
        )

    def plot(self, ax: Any = None) -> Any:
        from jilc.plots.fit import plot_outputs

        return plot_outputs(self._by_output, self.plant.channels.outputs, ax)
