"""The unit of times that state none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jilc.signals.time.evenness import JITTER, usual_step

UNITS = {1.0: "s", 1e-3: "ms", 1e-6: "us", 1e-9: "ns"}
SEVERALFOLD = 4.2
"""Past this factor, a change of rate is more often a wrong unit than a wish."""
DOUBTFUL = 0.05
"""In milliseconds, a smaller step would be a rate above 20 kHz."""
UNIT_OPTION = "say which with time='ms' (--time ms), or s, us, ns, min or h"


class Unit(NamedTuple):
    """`assumed` tells the user of a unit that nothing confirms, and `doubtful` makes that a warning."""

    seconds: float
    assumed: str = ""
    doubtful: bool = False


def matching(steps: Sequence[float], period: float | None, within: float = 1 + 1.01 * JITTER) -> float | None:
    """The unit in which one of the steps is the period, within a factor."""
    fitting = (
        unit for unit in UNITS for step in steps if period and 1 / within < step * unit / period < within
    )
    return next(fitting, None)


def steps_of(times: np.ndarray) -> list[float]:
    """The step, by the measure that gaps do not spoil, and by the one that coarse digits do not."""
    return [usual_step(times), float(times[-1] - times[0]) / (len(times) - 1)] if len(times) > 1 else []


def unit_for(path: str, steps: Sequence[float], first: float, dt: float | None, resample: bool) -> Unit:
    """For all the times in a file that have no unit, and whose channels state no period."""
    if not steps:
        return Unit(1.0)
    said = f"{path}: its times have no unit, and are read as"
    if unit := matching(steps, dt):
        if unit == 1 or not resample:
            return Unit(unit)
        # To interpolate a few points in seconds a thousandfold is a fair wish too.
        return Unit(
            unit, f"{said} {UNITS[unit]}, which agrees with dt. If they are not, {UNIT_OPTION}.", True
        )
    dated = next((unit for unit in UNITS if 1e9 < first * unit < 4e9), 1.0)  # Since 1970, as computers count.
    near = None if resample else matching(steps, dt, SEVERALFOLD)
    unit, step = near or dated, min(steps[::2])
    assumed = f"{said} {UNITS[unit]}, so a step takes {step * unit:.4g} s. If they are not, {UNIT_OPTION}."
    plain = unit == 1 and (step < DOUBTFUL or (resample and matching(steps, dt, SEVERALFOLD) == 1))
    return Unit(unit, assumed, not plain)
