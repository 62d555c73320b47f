"""What a user may declare about a plant's slopes."""

import equinox as eqx

from jilc.checks import Value, is_traced, parameter
from jilc.errors import InputError


class Bounds(eqx.Module):
    """Bounds on the plant, for the paper's assumption (A1). Declare them if `prove_bounds` cannot find them.

    Args:
        gain_min, gain_max: the range of the input gain ∂f/∂u(t). Both are negative for a negative gain.
        slope_max: a bound on every partial derivative of f. Given, it is β_f, as (19) is printed.
            Otherwise β_f is the largest input gain, which is all that the proof uses.
    """

    gain_min: Value = parameter("gain_min")
    gain_max: Value = parameter("gain_max")
    slope_max: Value = parameter("slope_max", sign="positive", optional=True, default=None)

    def __check_init__(self) -> None:
        if is_traced(self):
            return
        if self.gain_min > self.gain_max:
            raise InputError(
                f"gain_min ({self.gain_min:g}) is above gain_max ({self.gain_max:g}). Swap them."
            )
        if self.gain_min <= 0 <= self.gain_max:
            raise InputError(
                f"An input gain in [{self.gain_min:g}, {self.gain_max:g}] can vanish or change sign, which "
                "breaches assumption (A1). gain_min and gain_max must be both positive or both negative."
            )
        if self.slope_max is not None and self.slope_max < max(self.gain_max, -self.gain_min):
            raise InputError(
                "slope_max bounds the input gain too, so it cannot be below it. Raise slope_max."
            )
