"""Products with a lower triangular Toeplitz matrix, by FFT. Time is the first axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.learners.base import Signal


def fast_size(least: int) -> int:
    """An even length from `least` on, with small factors only."""
    return min(odd * 2 ** max(1, int(np.ceil(np.log2(least / odd)))) for odd in (1, 3, 5, 9, 15, 25, 45))


def spectrum_of(response: Array) -> Array:
    """Padded so far that no product with a signal as long as `response` wraps around."""
    return jnp.fft.rfft(response, fast_size(2 * len(response)))


def filtered(spectrum: Array, x: Signal) -> Signal:
    """The first samples of the convolution. The conjugate spectrum gives the transpose."""
    size = 2 * (len(spectrum) - 1)
    gains = spectrum.reshape(-1, *[1] * (x.ndim - 1))
    return jnp.fft.irfft(gains * jnp.fft.rfft(x, size, axis=0), size, axis=0)[: len(x)]


def power_of(response: Array, size: int) -> Array:
    """|H|² on the grid of an FFT of `size`.

    A response that has not died away by its last sample, as an integrator's, is continued by its point
    reflection and faded out. Cut off, its last sample would leak into every frequency.
    """
    tail = len(response) // 2
    fade = jax.lax.erfc(jnp.linspace(-5.0, 5.0, tail)) / 2
    spectrum = jnp.fft.rfft(
        jnp.append(response, fade * (2 * response[-1] - response[::-1][1 : tail + 1])), size
    )
    return spectrum.real**2 + spectrum.imag**2


def padded(x: Array, before: int, after: int) -> Array:
    return jnp.pad(x, [(before, after), *[(0, 0)] * (x.ndim - 1)])
