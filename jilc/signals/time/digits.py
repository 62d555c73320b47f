"""How finely numbers were printed, and the simplest period that their digits allow."""

import math

import numpy as np

from jilc.signals.columns import Period

_FEWEST_FLOATING = 5
"""Times of fewer significant digits are round numbers, not rounded ones."""


def last_digit(times: np.ndarray) -> np.ndarray:
    """The worth of each time's last digit: in fixed or floating notation, or in single precision."""
    size, steps = np.abs(times), np.diff(times)
    digit = np.full(len(times), 4 * np.spacing(size.max()))
    if not (steps > 0).any():
        return digit
    top = math.floor(math.log10(steps[steps > 0].min()) + 0.02)
    with np.errstate(all="ignore"):
        for worth in 10.0 ** np.arange(top, top - 4, -1):
            if _whole((times - times[0]) / worth, 0.025):
                digit = np.maximum(digit, worth)
                break
        leading = 10.0 ** np.floor(np.log10(np.maximum(size, 1e-200)))
        for count in range(_FEWEST_FLOATING, 10):
            if _whole(times / leading * 10.0 ** (count - 1), 1e-5):
                digit = np.maximum(digit, leading / 10.0 ** (count - 1))
                break
        if np.array_equal(times.astype(np.float32), times):
            digit = np.maximum(digit, np.spacing(size.astype(np.float32)))
    return digit


def _whole(values: np.ndarray, within: float) -> bool:
    # The first few settle most cases, and a log may have millions.
    return all(np.all(np.abs(part - np.round(part)) < within) for part in (values[:99], values))


def simplest(seconds: float, doubt: float) -> float:
    """The period that is quickest to say, among those that a measurement allows: 0.1, 1/300 or 1/1024."""
    rate, near = 1 / seconds, []
    for digits in range(1, 16):
        near.append(float(f"{seconds:.{digits}g}"))
        if (whole := float(f"{rate:.{digits}g}")) >= 1 and whole.is_integer():
            near.append(1 / whole)
        if digits == 2 and rate >= 1:
            near += [
                1 / (tens * 2.0 ** round(math.log2(rate / tens))) for tens in (1, 10, 100) if rate > tens
            ]
    return next((each for each in near if abs(each - seconds) <= doubt + 1e-14 * seconds), seconds)


def printed_period(value: float, text: str, scale: float = 1.0, sure: bool = True) -> Period | None:
    """The period that a header prints as `text`, in units of `scale` seconds.

    A short number such as 0.01 is taken as exact. A long one such as 0.000977 was rounded.
    """
    if not 1e-30 < (seconds := float(f"{value * scale:.15g}")) < 1e30:
        return None
    mantissa, _, exponent = text.lower().replace(",", ".").partition("e")
    whole, _, fraction = mantissa.strip().partition(".")
    rounded = len(fraction) >= 6 or (fraction and len((whole + fraction).lstrip("+0")) >= 3)
    power = int(exponent) if exponent.lstrip("+-").isdecimal() else 0
    doubt = 0.5 * scale * 10.0 ** (power - len(fraction)) if rounded else 0.0
    return Period(simplest(seconds, doubt), sure, doubt)
