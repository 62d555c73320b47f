"""A machine that is a Functional Mock-up Unit, run by FMPy."""

import dataclasses
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jilc.errors import InputError, unknown
from jilc.machines.base import Machine, MachineError, Trying, Wiring

_REAL = ("Real", "Float32", "Float64")


@dataclasses.dataclass(frozen=True)
class FMU(Machine):
    """A simulator in an `.fmu` file, for `Rig.run` or a `BlackBox`. It needs `pip install 'jilc[fmu]'`.

    Each trial starts the model afresh at time 0, and holds u(t) for one sample. The sampling time is the
    rig's `dt`, or else the step of the FMU's default experiment.

    Args:
        path: the file. It holds native code, so run only one that you trust.
        inputs, outputs: the names of its variables, in the order of the rig's channels. By default, those
            that are named as the channels are, or else all its real inputs and outputs.
        parameters: start values by name, such as of its parameters.
    """

    path: str | os.PathLike[str]
    _: dataclasses.KW_ONLY
    inputs: str | Sequence[str] | None = None
    outputs: str | Sequence[str] | None = None
    parameters: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def started(self, wiring: Wiring) -> Trying:
        if wiring.periodic:
            raise InputError(
                "An FMU starts each trial afresh, but this rig is periodic. Step the FMU from a function "
                "that keeps its state, and run that."
            )
        try:
            import fmpy
        except ImportError as error:
            raise InputError("An FMU needs FMPy. Install it with: pip install 'jilc[fmu]'") from error
        if not Path(self.path).is_file():
            raise InputError(f"There is no file {self.path}. Check the path.")
        shutil.rmtree(unpacked := wiring.folder / "fmu", ignore_errors=True)
        try:
            model = fmpy.read_model_description(str(self.path), validate=False)
            fmpy.extract(str(self.path), str(unpacked))
        except Exception as error:  # FMPy raises plain ones.
            raise InputError(f"Cannot read {self.path} as an FMU: {error}. Export it again.") from error
        if fmpy.platform not in fmpy.supported_platforms(str(self.path)):
            raise InputError(f"{self.path} has no binary for {fmpy.platform}. Export it for this platform.")
        inputs = self._chosen(model, "input", self.inputs, wiring.inputs)
        outputs = self._chosen(model, "output", self.outputs, wiring.outputs)
        known = [variable.name for variable in model.modelVariables]
        for name in (name for name in self.parameters if name not in known):
            raise unknown(f"parameter of {self.path}", name, known)
        dt = float(wiring.dt or getattr(model.defaultExperiment, "stepSize", None) or 0)
        if not dt:
            raise InputError(f"{self.path} names no step, so the rig needs a sampling time: dt (--dt).")

        def trial(u: np.ndarray) -> np.ndarray:
            times = dt * np.arange(len(u) + 1)
            result = fmpy.simulate_fmu(
                str(unpacked),
                validate=False,
                start_time=0.0,
                stop_time=times[-1],
                output_interval=dt,
                start_values=dict(self.parameters),
                input=_held(times, u, inputs, stepped=model.coSimulation is not None),
                output=outputs,
                model_description=model,
            )
            rows = np.searchsorted(result["time"], times - 1e-6 * dt)
            if rows[-1] >= len(result):
                raise MachineError(f"The FMU ended at {result['time'][-1]:g} s of {times[-1]:g} s.")
            y = np.column_stack([result[name][rows] for name in outputs]).astype(float)
            return y if u.ndim > 1 else y[:, 0]

        return trial

    def _chosen(
        self, model: Any, role: str, given: str | Sequence[str] | None, channels: tuple[str, ...]
    ) -> list[str]:
        real = [variable for variable in model.modelVariables if variable.type in _REAL]
        usual = [variable.name for variable in real if variable.causality == role]
        if given is None:
            names = list(channels) if set(channels) <= set(usual) else usual
        else:
            names = [given] if isinstance(given, str) else list(given)
        # Any variable can be watched, but only an input can be driven.
        allowed = usual if role == "input" else [variable.name for variable in real]
        for name in (name for name in names if name not in allowed):
            raise unknown(f"{role} of {self.path}", name, allowed)
        if len(names) != len(channels):
            raise InputError(
                f"The rig has {len(channels)} {role}(s), but {self.path} gives {len(names)}: "
                f"{', '.join(names) or '(none)'}. Choose with {role}s= (--{role})."
            )
        return names


def _held(times: np.ndarray, u: np.ndarray, names: list[str], stepped: bool) -> np.ndarray:
    """FMPy interpolates its input. A co-simulation reads it only at the samples; a solver needs the steps."""
    columns = u.reshape(len(u), -1)
    if stepped:
        rows = np.column_stack([times, np.vstack([columns, columns[-1]])])
    else:
        rows = np.column_stack([np.repeat(times, 2)[1:-1], np.repeat(columns, 2, axis=0)])
    return np.array(list(map(tuple, rows)), dtype=[(name, float) for name in ("time", *names)])
