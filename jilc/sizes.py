"""How large a signal is, on the host."""

import numpy as np


def peaks(signal: np.ndarray) -> np.ndarray:
    """The largest size of each channel, [channels], of a signal that is [time] or [time, channels]."""
    return np.abs(signal).reshape(len(signal), -1).max(axis=0)


def rms(signal: np.ndarray) -> float:
    """Over all samples and channels."""
    with np.errstate(over="ignore"):
        return float(np.sqrt(np.mean(np.square(signal))))


def levelled(sizes: np.ndarray, scales: np.ndarray, share: float) -> np.ndarray:
    """Each channel's size, but at least a `share` of the largest, where each counts in its own scale.

    A channel that is hardly used has no size of its own to be measured by.
    """
    return np.maximum(sizes, share * scales * np.max(sizes / scales))
