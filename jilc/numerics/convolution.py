"""Products with a lower triangular Toeplitz matrix, by FFT. Time is the first axis.

A spectrum at just the harmonics of a signal, with no padding, gives the product with a circulant matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jilc.numerics import small_matrices


def fast_size(least: int) -> int:
    """An even length from `least` on, with small factors only."""
    return min(odd * 2 ** max(1, int(np.ceil(np.log2(least / odd)))) for odd in (1, 3, 5, 9, 15, 25, 45))


def spectrum_of(response: Array) -> Array:
    """Padded so far that no product with a signal as long as `response` wraps around."""
    return jnp.fft.rfft(response, fast_size(2 * len(response)), axis=0)


def filtered(spectrum: Array, x: Float[Array, "N *batch"]) -> Float[Array, "N *batch"]:
    """The first samples of the convolution. The conjugate spectrum gives the transpose."""
    size = max(2 * (len(spectrum) - 1), len(x))
    gains = spectrum.reshape(-1, *[1] * (x.ndim - 1))
    return jnp.fft.irfft(gains * jnp.fft.rfft(x, size, axis=0), size, axis=0)[: len(x)]


def through(spectra: Inexact[Array, "F rows columns"], x: Float[Array, "N columns *batch"]) -> Array:
    """`filtered`, with a matrix at each frequency. Its `transposed` gives the transpose."""
    size = max(2 * (len(spectra) - 1), len(x))
    parts = jnp.fft.rfft(x.reshape(*x.shape[:2], -1), size, axis=0)
    mixed = jnp.fft.irfft(small_matrices.times(spectra[..., None], parts), size, axis=0)
    return mixed[: len(x)].reshape(len(x), -1, *x.shape[2:])


def transposed(spectra: Array) -> Array:
    return jnp.swapaxes(spectra, 1, 2).conj()


def power_of(response: Float[Array, "T outputs inputs"], size: int) -> Inexact[Array, "F inputs inputs"]:
    """HᴴH on the grid of an FFT of `size`.

    A response that has not died away by its last sample, as an integrator's, is continued by its point
    reflection and faded out. Cut off, its last sample would leak into every frequency.
    """
    tail = len(response) // 2
    fade = jax.lax.erfc(jnp.linspace(-5.0, 5.0, tail))[:, None, None] / 2
    spectrum = jnp.fft.rfft(
        jnp.concatenate([response, fade * (2 * response[-1:] - response[::-1][1 : tail + 1])]), size, axis=0
    )
    return squared(spectrum)


def squared(spectrum: Inexact[Array, "F outputs inputs"]) -> Inexact[Array, "F inputs inputs"]:
    """HᴴH."""
    if spectrum.shape[2] == 1:
        return jnp.sum(spectrum.real**2 + spectrum.imag**2, axis=1, keepdims=True)
    return jax.vmap(small_matrices.product)(transposed(spectrum), spectrum)


def padded(x: Array, before: int, after: int) -> Array:
    return jnp.pad(x, [(before, after), *[(0, 0)] * (x.ndim - 1)])
