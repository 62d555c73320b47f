"""What a law that predicts its own progress can tell its user."""

import enum
from typing import Any, NamedTuple

import numpy as np

from jilc.checks import Value


class Phase(enum.IntEnum):
    """`PROBING`, `LEARNING`, `SETTLED` at the noise floor, `STUCK` above it, or `SILENT`: no response."""

    PROBING, LEARNING, SETTLED, STUCK, SILENT = range(5)


class Outlook(NamedTuple):
    """A law's own view of the coming trial. Errors are RMS values, weighted and scaled as a trial's is.

    Attributes:
        expected: the measured error that it expects next.
        noise_floor: the part of the error that does not repeat, and so cannot be learned. It is zero while
            probing, and rough until learning nears it.
        phase: a `Phase`, as a number.
    """

    expected: Value
    noise_floor: Value
    phase: Value

    @property
    def worthwhile(self) -> Any:
        """Whether more trials are likely to lower the error."""
        return self.phase <= Phase.LEARNING

    @property
    def failed(self) -> Any:
        """Whether the law has given up, and holds its best input."""
        return self.phase >= Phase.STUCK

    def summary(self) -> dict[str, Any]:
        """For one run: plain numbers and text, ready for JSON."""
        phase = Phase(int(self.phase))
        floor = None if phase in (Phase.PROBING, Phase.SILENT) else float(self.noise_floor)
        numbers = {"expected": float(self.expected), "noise_floor": floor}
        return numbers | {"phase": phase.name.lower(), "worthwhile": bool(self.worthwhile)}

    def __str__(self) -> str:
        if np.ndim(self.phase) or not hasattr(self.phase, "__array__"):
            return repr(self)
        return _WORDS[Phase(int(self.phase))].format(float(self.expected), float(self.noise_floor))


_NUMBERS = "It expects an RMS error of {0:.2g} next, and puts the noise floor at about {1:.2g}."
_WORDS = {
    Phase.PROBING: "The next trial is a probe, to see how the machine responds. Its error may rise.",
    Phase.LEARNING: f"{_NUMBERS} More trials are worth it.",
    Phase.SETTLED: f"{_NUMBERS} It has settled: more trials only average the noise, and follow any drift.",
    Phase.STUCK: (
        "The error has stopped falling at {0:.2g}, above the noise floor of about {1:.2g}: no input was "
        "found with which the machine follows this reference. More trials are not worth it, so the best "
        "input is held. Check the sensor and whether the drive saturates; then widen the limits or ease "
        "the reference."
    ),
    Phase.SILENT: (
        "The output does not respond to the input, even at four times the probe, so the first input is held. "
        "Check the sensor and the drive. If they work, start again with a larger probe."
    ),
}
