"""The paper's convergence condition for Algorithm 1. At every time step:

    γ₁ + γ₂ > γ₃ + ... + γ_m        and        λ > (γ₁² + γ₁γ₂)·β_f·β_θ̂        (19)

β_f bounds the plant's input gain, and β_θ̂ the estimate of that gain.
"""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from jilc.checks import Value
from jilc.errors import InputError

MARGIN = 1e-3
"""The least relative margin that a tuned learner keeps on each inequality."""


def weight_sides(gamma: Value) -> tuple[Value, Value]:
    """The two sides of the first inequality."""
    return gamma[:2].sum(0), gamma[2:].sum(0)


def least_lam(gamma: Value, beta_f: Value, beta_theta: Value) -> Value:
    """The right side of the second inequality."""
    return times(gamma[0] * weight_sides(gamma)[0] * beta_f, beta_theta)


def balanced(gamma: Value) -> Value:
    """Shrink γ₃..γ_m as far as the first inequality needs."""
    if len(gamma) < 3:
        return gamma
    recent, older = weight_sides(gamma)
    return jnp.concatenate([gamma[:2], gamma[2:] * jnp.minimum(1, (1 - MARGIN) * recent / older)[None]])


def times(a: Value, b: Value) -> Value:
    """The product of two values that may be per step. Under a delay one may be longer than the other."""
    if np.ndim(a) and np.ndim(b):
        steps = min(len(a), len(b))
        return a[:steps] * b[:steps]
    return a * b


class Condition19:
    """The condition as methods of a law that has the fields `lam` and `gamma`."""

    def lam_bound(self: Any, beta_f: Value, beta_theta: Value) -> Value:
        """What λ must exceed under (19): (γ₁² + γ₁γ₂)·β_f·β_θ̂."""
        return least_lam(self.gamma, beta_f, beta_theta)

    def lam_ratio(self: Any, beta_f: Value, beta_theta: Value) -> Value:
        """λ divided by `lam_bound`, at each step. (19) needs it above 1."""
        return times(self.lam, 1 / self.lam_bound(beta_f, beta_theta))

    def balanced_gamma(self: Any, free: Collection[str]) -> Value:
        """The weights, changed as far as the first inequality of (19) needs, if `free` names them."""
        if np.all(np.greater(*weight_sides(self.gamma))):
            return self.gamma
        if "gamma" not in free:
            raise InputError("(19) needs γ₁ + γ₂ above the sum of the other weights. Change or free gamma.")
        return np.asarray(balanced(self.gamma))
