"""The settings of a rig's guards."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jilc.checks import check_growth_limit, real
from jilc.errors import InputError
from jilc.labels import name_and_unit
from jilc.plants.channels import Channels

GROWTH_LIMIT = 3.0


class Safeguards(NamedTuple):
    """The first four are arguments of `Rig`. Each bound has an entry for each channel, and may be infinite.

    Attributes:
        units: those of the outputs, with "" for one that is not known.
        resumed: the index of the last trial that the user has chosen to go on from, after a stop.
    """

    growth_limit: float
    max_step: np.ndarray
    y_min: np.ndarray
    y_max: np.ndarray
    units: tuple[str, ...]
    resumed: int = -1

    @classmethod
    def of(
        cls,
        channels: Channels,
        growth_limit: ArrayLike | None,
        max_step: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        units: Any = None,
        resumed: int = -1,
    ) -> Self:
        """Checked, and with None for no bound."""
        limit = float(real("growth_limit", math.inf if growth_limit is None else growth_limit, infinite=True))
        check_growth_limit(limit)
        outputs, inputs = channels.counts
        low, high = _bound("y_min", y_min, -math.inf, outputs), _bound("y_max", y_max, math.inf, outputs)
        if np.any(low >= high):
            raise InputError("y_min must be below y_max. Swap them.")
        step = _bound("max_step", max_step, math.inf, inputs)
        if np.any(step <= 0):
            raise InputError(f"max_step must be positive, but is {step.min():g}.")
        return cls(limit, step, low, high, as_units(units, channels), resumed)

    def are_plain(self, channels: Channels) -> bool:
        """Whether the growth limit says it all."""
        bounded = np.isfinite(np.concatenate([self.max_step, self.y_min, self.y_max])).any()
        return not bounded and self.units == as_units(None, channels) and self.resumed < 0


def as_units(units: Any, channels: Channels) -> tuple[str, ...]:
    """One for each output. By default, any that its name ends in."""
    if units is None:
        return tuple(name_and_unit(name)[1] for name in channels.outputs)
    listed = [units] * len(channels.outputs) if isinstance(units, str) else units
    if not (isinstance(listed, list | tuple) and all(isinstance(unit, str) for unit in listed)):
        raise InputError(f"units must be text, such as 'mm', but is {units!r:.40}.")
    if len(listed) != len(channels.outputs):
        raise InputError(f"There are {len(listed)} units, but {channels}. Give one for each output.")
    return tuple(unit.strip("[]() ") for unit in listed)


def _bound(name: str, given: ArrayLike | None, none: float, channels: int) -> np.ndarray:
    bound = real(name, none if given is None else given, (0, 1), infinite=True)
    if bound.size not in (1, channels):
        raise InputError(f"{name} has {bound.size} entries. Give one number, or one for each of {channels}.")
    return np.resize(bound, channels)
