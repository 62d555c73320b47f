"""The paper's convergence condition for Algorithm 1. At every time step:

    γ₁ + γ₂ > γ₃ + ... + γ_m        and        λ > (γ₁² + γ₁γ₂)·β_f·β_θ̂        (19)

β_f bounds the plant's input gain, and β_θ̂ the estimate of that gain.
"""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from jilc.checks import Value, real
from jilc.errors import InputError
from jilc.learners.annealing import least_factor

MARGIN = 1e-3
"""The least relative margin that a tuned learner keeps on each inequality."""

_NOTHING = 1e-30


def weight_sides(gamma: Value) -> tuple[Value, Value]:
    """The two sides of the first inequality."""
    return gamma[:2].sum(0), gamma[2:].sum(0)


def least_lam(gamma: Value, beta_f: Value, beta_theta: Value) -> Value:
    """The right side of the second inequality."""
    return times(gamma[0] * weight_sides(gamma)[0] * beta_f, beta_theta)


def margin_19(learner: Any, beta_f: Value, beta_theta: Value | None = None) -> Value:
    """How well Algorithm 1 meets condition (19), as a number to put in a penalty or a projection.

    It is the log of the least ratio of an inequality's two sides, over both inequalities and all steps. So it
    is positive exactly where (19) holds, and has no unit. It works under `jit`, `vmap` and `grad`.

    Args:
        learner: an `AdaptiveILC`, perhaps in a filter. If it anneals, λ counts at its least.
        beta_f: the bound on the plant's input gain, such as a certificate's `beta_f`.
        beta_theta: the bound on the estimate of that gain, such as a run's `max_estimate`. By default it is
            the cap `theta_max`. With neither, nothing bounds the estimate, and the margin is about -70.

    Examples:
        >>> learner = jilc.AdaptiveILC(lam=2.0, theta_max=1.0)
        >>> bool(jilc.margin_19(learner, 1.8) > 0), bool(jilc.margin_19(learner, 3.0) > 0)
        (True, False)
    """
    if not isinstance(law := getattr(learner, "law", None), Condition19):
        raise InputError(f"(19) is a condition on AdaptiveILC, not on {type(law or learner).__name__}.")
    if learner.axes is not None:
        raise InputError("(19) covers one input and one output. On several axes, run a study.")
    beta_f = real("beta_f", beta_f, sign="positive")
    if beta_theta is not None:
        beta_theta = real("beta_theta", beta_theta, (0, 1), "non-negative", infinite=True)
    return law.margin(beta_f, learner.law.theta_max if beta_theta is None else beta_theta)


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

    def headroom(self: Any, beta_f: Value, beta_theta: Value) -> Value:
        """The least `lam_ratio` of any step and trial."""
        return jnp.min(times(self.lam_ratio(beta_f, beta_theta), least_factor(self)))

    def margin(self: Any, beta_f: Value, beta_theta: Value) -> Value:
        """`margin_19`. It stays finite where an optimiser has taken a parameter past zero."""
        (recent, older), bounded = weight_sides(self.gamma), jnp.isfinite(beta_theta)
        room = self.headroom(beta_f, jnp.where(bounded, jnp.maximum(beta_theta, _NOTHING**0.5), 1))
        room = jnp.minimum(room, jnp.min(recent / older)) if len(self.gamma) > 2 else room
        valid = jnp.all(bounded) & (jnp.min(self.gamma) > 0)
        return jnp.log(jnp.maximum(jnp.where(valid, room, 0), _NOTHING))

    def balanced_gamma(self: Any, free: Collection[str]) -> Value:
        """The weights, changed as far as the first inequality of (19) needs, if `free` names them."""
        if np.all(np.greater(*weight_sides(self.gamma))):
            return self.gamma
        if "gamma" not in free:
            raise InputError("(19) needs γ₁ + γ₂ above the sum of the other weights. Change or free gamma.")
        return np.asarray(balanced(self.gamma))
