"""How a learner that was tuned on a model of a black box did on the box itself."""

import dataclasses
import math
import sys
from typing import Any

import numpy as np

from jilc.fitting.result import Fit
from jilc.rigs.rig import Rig
from jilc.symbols import legible
from jilc.tuner.compare import Comparison
from jilc.tuner.explain.floor import LEARNED
from jilc.tuner.result import Tuning

_SLACK = 2.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BoxCheck:
    """The `on_box` of a `Tuning` or a `Comparison` that was made for a `BlackBox`.

    Attributes:
        exploration: the rig in which `AutoILC` ran, for the model.
        fit: that model.
        rig: the rig in which the winner ran, from the first input. It can go on. None if there was no
            feasible winner, or the tuning was interrupted.
        trials: the number of the trial that is scored.
        predicted: the winner's RMS error in that trial on the model, without the sensor's noise.
        faults: why the winner failed on the box. It is then not `feasible`.
    """

    exploration: Rig
    fit: Fit
    rig: Rig | None
    trials: int
    predicted: float
    faults: tuple[str, ...] = ()

    @property
    def measured(self) -> float | None:
        """The RMS error of that trial on the box, with the sensor's noise. None if it did not get there."""
        reached = self.rig is not None and len(self.rig.trials) > self.trials
        return float(self.rig.rms_error[self.trials]) if self.rig is not None and reached else None

    @property
    def noise_floor(self) -> float:
        """The box's, as `AutoILC` estimated it."""
        outlook = self.exploration.outlook
        return 0.0 if outlook is None else float(outlook.noise_floor)

    @property
    def runs(self) -> int:
        """How many trials the box ran, for the model and for the check."""
        return sum(len(rig.trials) for rig in (self.exploration, self.rig) if rig is not None)

    def judged(self, peak_input: Any) -> "BoxCheck":
        """With the faults that its trials show."""
        if self.rig is None or self.faults:
            return self
        faults, errors = [], self.rig.rms_error
        if self.rig.stopped:
            faults.append(f"was stopped on the box ({self.rig.stopped.rstrip('.')})")
        elif errors[-1] > max(LEARNED * errors[0], min(_SLACK * self.noise_floor, errors[0] * 1.2)):
            span = f"{errors[0]:.3g} to {errors[-1]:.3g}"
            faults.append(f"does not learn on the box (its RMS error goes from {span})")
        peaks = np.max([np.abs(trial.u).max(axis=0) for trial in self.rig.trials], axis=0)
        if np.any(peaks > peak_input):
            faults.append(f"passes peak_input on the box (its input reaches {np.max(peaks):.3g})")
        return dataclasses.replace(self, faults=tuple(faults))

    def summary(self) -> dict[str, Any]:
        """The main results as plain numbers and text, ready for JSON."""
        plain = ("runs", "trials", "predicted", "measured", "noise_floor", "faults")
        return {name: getattr(self, name) for name in plain} | {
            "rms_error": [] if self.rig is None else self.rig.rms_error.tolist(),
            "exploration": self.exploration.rms_error.tolist(),
            "fit": self.fit.summary(),
        }

    def __repr__(self) -> str:
        explored = self.exploration.rms_error
        lines = [
            f"The box ran {self.runs} times: {len(explored)} for the model, and {self.runs - len(explored)} "
            f"to check the winner. AutoILC reached {explored.min():.3g} in the former."
        ]
        if self.rig is None:
            lines.append("No learner was run on the box, so the scores are the model's alone.")
        if self.measured is not None:
            lines.append(
                f"RMS error of trial {self.trials}: {self.predicted:.3g} on the model, and "
                f"{self.measured:.3g} on the box, which includes noise of about {self.noise_floor:.2g}."
            )
            if self.measured > _SLACK * math.hypot(self.predicted, self.noise_floor):
                lines.append("The box does worse than its model, so the model's scores are too hopeful.")
        if self.faults:
            lines.append(
                f"The winner {' and '.join(self.faults)}. Do not run it. Try another law, or go on with "
                "AutoILC, which needs no model."
            )
        return legible("\n".join(lines), sys.stdout)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CheckedTuning(Tuning):
    on_box: BoxCheck = dataclasses.field(kw_only=True)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"on_box": self.on_box.summary()}

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.on_box}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CheckedComparison(Comparison):
    on_box: BoxCheck = dataclasses.field(kw_only=True)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"on_box": self.on_box.summary()}

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.on_box}"


def with_check(result: Tuning | Comparison, check: BoxCheck) -> Any:
    """A winner that failed on the box stays in first place, and is no longer feasible."""
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    if isinstance(result, Comparison):
        first = {next(iter(result.ranking)): with_check(result.best, check)}
        fields["ranking"] = result.ranking | first
        return CheckedComparison(**fields, on_box=check)
    found = result.validation
    tuned = dataclasses.replace(found.tuned, faults=found.tuned.faults + check.faults)
    fields["validation"] = dataclasses.replace(found, tuned=tuned)
    return CheckedTuning(**fields, on_box=check)
