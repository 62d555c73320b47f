"""Split a spectrum S = FᴴF, where F is causal and stably invertible."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact

from jilc.numerics.small_matrices import adjoint, identity, product, solve

_NEWTON_STEPS = 12


def inverse_factor(spectrum: Inexact[Array, "F m m"]) -> Complex[Array, "F m m"]:
    """1/F, on the grid of a real FFT.

    For one channel, the causal half of the cepstrum of S is that of F. A matrix has no such formula. From the
    factors of its diagonal, Wilson's form of Newton's method finds it.
    """
    S = jnp.moveaxis(spectrum, 0, -1)
    own = jnp.exp(-_causal_half(jnp.log(jnp.diagonal(spectrum, axis1=1, axis2=2).real.T)))
    first = identity(S) * own[None]

    def improved(inverse: Array, _: None) -> tuple[Array, None]:
        change = _causal_half(product(adjoint(inverse), product(S, inverse)) + identity(S))
        return adjoint(solve(adjoint(change), adjoint(inverse))), None

    return jnp.moveaxis(
        first if len(S) == 1 else jax.lax.scan(improved, first, length=_NEWTON_STEPS)[0], -1, 0
    )


def _causal_half(spectrum: Array) -> Array:
    """The part that adds to its own adjoint to give the whole. Frequency is the last axis."""
    middle = spectrum.shape[-1] - 1
    causal = jnp.fft.irfft(spectrum)[..., : middle + 1].at[..., 0].mul(0.5).at[..., middle].mul(0.5)
    return jnp.fft.rfft(causal, 2 * middle)
