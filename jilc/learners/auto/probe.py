"""The change of input with which `AutoILC` first tries the machine."""

import functools

import numpy as np
from jaxtyping import Float


@functools.cache
def probing(size: int, inputs: int) -> Float[np.ndarray, "N inputs"]:
    """A multisine of RMS 1 for each input, the same in every run.

    Each octave has the same power, from a few cycles in a trial to about a seventh of the sampling rate. It
    fades in and out. It has no mean and no trend, so it leaves even a free mass where it was.
    """
    frequency, slowest = np.fft.rfftfreq(size + 2), 2.5 / size
    heights = (
        frequency**2
        / (frequency**2 + slowest**2)
        / np.sqrt((frequency + slowest) * (1 + (frequency / 0.15) ** 4))
    )
    phases = np.random.RandomState(0).rand(len(frequency), inputs)
    time = np.linspace(0, 1, size + 2)[1:-1, None]
    fade = np.sin(np.pi / 2 * np.minimum(np.minimum(time, 1 - time) / 0.1, 1)) ** 2
    x = fade * np.fft.irfft(heights[:, None] * np.exp(2j * np.pi * phases), size + 2, axis=0)[1:-1]
    if size > 4:
        lines = np.hstack([np.ones_like(time), time])
        x -= fade * lines @ np.linalg.solve(lines.T @ (fade * lines), lines.T @ x)
    return x / np.sqrt(np.mean(x**2, axis=0))
