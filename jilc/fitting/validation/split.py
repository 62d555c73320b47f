"""The data that a fit is made on, and the data that judge it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jilc.errors import InputError
from jilc.fitting.data import records as logs
from jilc.fitting.data.records import Record
from jilc.fitting.findings import Trace, step_noise
from jilc.fitting.nonlinear.solver import Solution
from jilc.fitting.validation.prediction import run_from, warm_up
from jilc.plants.base import Plant
from jilc.plants.linear.systems import Matrices

_SETTLING = 5000
"""The most samples from which a run's start is estimated."""


class Split(NamedTuple):
    """`kept` is fitted. Each of `checks` is scored past the samples that are `seen`."""

    kept: list[Record]
    checks: list[Record]
    seen: list[int]
    controller: Matrices | None

    @classmethod
    def of(
        cls,
        records: list[Record],
        share: float,
        separate: list[Record],
        delay: int,
        controller: Matrices | None,
    ) -> "Split":
        plan = logs.kept_lengths(records, share, delay + logs.SHORTEST - 2) if share else None
        if plan is None:
            return cls(records, separate, [0] * len(separate), controller)
        left = [(record, seen) for record, seen in zip(records, plan, strict=True) if seen < len(record.y)]
        return cls(logs.shortened(records, plan), [x for x, _ in left], [n for _, n in left], controller)

    def held_out(self, solution: Solution) -> tuple[Trace, ...]:
        """Free runs of the very model that `solution` stands for."""
        return self._runs(solution, self.checks, self.seen)

    def fitted(self, solution: Solution) -> tuple[Trace, ...]:
        """The fit on its own records. A general model has no output of its own during its dead time."""
        objective = solution.objective
        if len(logs.outputs(self.kept)) > logs.MOST_FITTED:
            # It was fitted to parts, and is run on the whole.
            runs = self._runs(solution, self.kept, [min(len(y) - 1, _SETTLING) for _, y in self.kept])
            return tuple(trace._replace(scored=0) for trace in runs)
        residual = objective.residual(solution.z) * objective.scale
        errors = np.split(residual, np.flatnonzero(objective.first)[1:])
        return tuple(
            Trace(y, y - np.pad(error, (len(y) - len(error), 0)), len(y) - len(error))
            for (_, y), error in zip(self.kept, errors, strict=True)
        )

    def _runs(self, solution: Solution, records: Sequence[Record], seen: Sequence[int]) -> tuple[Trace, ...]:
        objective = solution.objective
        plant: Plant = objective.plant(solution.z)
        noise, traces = step_noise(objective.residual(solution.z) * objective.scale), []
        for (u, y), known in zip(records, seen, strict=True):
            if not known and warm_up(plant) >= len(y):
                raise InputError(
                    f"A held-out record has {len(y)} samples, and {warm_up(plant)} are needed to set its "
                    "initial state. Give a longer one, or validation=0."
                )
            known, loop = known or warm_up(plant), None if self.controller is None else (y, self.controller)
            traces.append(
                Trace(y, run_from(plant, u, y[: min(known, _SETTLING)], objective.scale, noise, loop), known)
            )
        return tuple(traces)
