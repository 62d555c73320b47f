"""What repeats beyond f: how the trials' residuals are related, and what the next one will be."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jilc.numerics.cholesky import inverse_root
from jilc.numerics.small_matrices import matmul


class Variances(NamedTuple):
    """Of the parts of a residual.

    Attributes:
        noise: what is new in each trial.
        repeating: what all trials on a reference share.
        misfit: what f gets wrong, as it grows with the distance from the best trial, and with its square.
        walk, trend: a drift at random, and a steady one, from one trial to the next.
    """

    noise: Array
    repeating: Array
    misfit: Float[Array, " 2"]
    walk: Array
    trend: Array


class Trials(NamedTuple):
    """How the slots of the memory stand to the best trial.

    Attributes:
        distance: the squared distance of their signals from it, up to 1.
        age: how many trials ago they ran.
        present: whether they followed the same reference.
    """

    repeats: Float[Array, " slots"]
    distance: Float[Array, " slots"]
    age: Float[Array, " slots"]
    move: Float[Array, " slots"]
    present: Bool[Array, " slots"]

    def alone(self, parts: Variances) -> Float[Array, " slots"]:
        misfit = parts.misfit[0] * self.distance + parts.misfit[1] * self.distance**2
        return parts.noise / jnp.maximum(self.repeats, 1) + misfit

    def whitening(self, parts: Variances) -> Float[Array, "slots slots"]:
        """The triangle that makes the residuals independent. A slot's row uses no later slot."""
        age, taken = self.age, self.repeats > 0
        shared = parts.repeating * (self.move[:, None] == self.move[None])
        shared += parts.walk * jnp.minimum(age[:, None], age[None]) + parts.trend * jnp.outer(age, age)
        shared *= jnp.outer(taken, taken)
        rounding = 30 * jnp.finfo(age.dtype).eps * jnp.diag(shared)
        return inverse_root(shared + jnp.diag(self.alone(parts) + rounding)) * taken[:, None]

    def bearing(self, parts: Variances) -> Float[Array, " slots"]:
        """The covariance of each residual with that of the coming trial."""
        return parts.repeating * self.present - parts.trend * self.age


# Factors on the fitted variances, with the logarithm of the odds against each.
_DRIFTS = [(0, 0), (0.1, 0), (1, 0), (10, 0), (1e3, 0), (1e5, 0), (0, 0.1), (0.1, 3)]
_ALTERNATIVES = np.array(
    [
        (level, repeating, misfit, *drift, (level != 1) * 2.0, any(drift) * 3.0)
        for level, repeating, misfit, drift in itertools.product(
            (1, 5, 0.2, 0.03, 3e-3, 1e-4), (1, 1e3), (0.03, 1, 30, 1e3), _DRIFTS
        )
    ]
)


def present_residual(
    trials: Trials, fitted: Variances, residuals: Float[Array, "N slots"]
) -> tuple[Array, Array]:
    """d for the coming trial, and its variance as a share of the noise's.

    A slow error in d, too small to show in one step, adds up in a plant that integrates. So each band of
    frequencies has its own mean of the trials, weighted by how well each set of variances explains that band.
    """
    size = len(residuals)
    spectrum = jax.scipy.fft.dct(residuals, axis=0, norm="ortho")
    band = np.ceil(np.log(np.maximum((np.arange(size) + 1) / 6.0, 1)) / np.log(3) - 1e-9)
    member = jnp.asarray(band[:, None] == np.unique(band)[None], float)
    products = jnp.einsum("tb,tj,tk->bjk", member, spectrum, spectrum, precision="highest")

    def tried(factors: Array) -> tuple[Array, Array, Array]:
        noise, repeating = factors[0] * fitted.noise, factors[1] * (fitted.repeating + fitted.noise)
        parts = Variances(noise, repeating, factors[2] * fitted.misfit, *(noise * factors[3:5]))
        root = trials.whitening(parts)
        inverse = matmul(root.T, root)
        weights = matmul(inverse, trials.bearing(parts))
        surprise = jnp.sum(inverse[None] * products, (1, 2)) / 2 + member.sum(0) * volume(root).sum()
        return surprise, weights, jnp.sum(weights**2 * trials.alone(parts))

    alternatives = jnp.asarray(_ALTERNATIVES, float)
    surprise, weights, doubts = jax.vmap(tried)(alternatives)
    # To follow a drift that is not there costs little in the slowest band, which is narrow.
    odds = (
        alternatives[:, 5:6] + alternatives[:, 6:] * jnp.where(jnp.arange(member.shape[1]) > 0, 1, 0.3)[None]
    )
    belief = jax.nn.softmax(-surprise - odds, axis=0)
    mean = jnp.sum(matmul(matmul(member, belief.T), weights) * spectrum, 1)
    return jax.scipy.fft.idct(mean, norm="ortho"), matmul(doubts, belief).mean() / fitted.noise


def volume(root: Float[Array, "slots slots"]) -> Float[Array, " slots"]:
    """Each slot's part of half the logarithm of the covariance's determinant."""
    diagonal = jnp.diag(root)
    return -jnp.log(jnp.where(diagonal > 0, diagonal, 1))
