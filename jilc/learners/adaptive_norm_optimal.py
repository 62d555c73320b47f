"""Norm-optimal ILC on the paper's estimate: it needs no model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc import layout
from jilc.checks import Value, parameter
from jilc.learners.base import Signal, apply_matrix, over_time
from jilc.learners.estimator import Estimate, EstimatingLearner


class State(NamedTuple):
    estimate: Estimate
    updates: Any


class AdaptiveNormOptimalILC(EstimatingLearner):
    """Norm-optimal learning with no model: Δu = (θ̂ᵀθ̂ + λI)⁻¹ θ̂ᵀe, with θ̂ estimated as in Algorithm 1.

    Algorithm 1 chooses each u(t) for the next sample alone. This law chooses the whole input for the
    whole trial, which tames plants on which Algorithm 1 overshoots. Its estimate changes with each
    trial, so each update solves an N-by-N system. The paper's theorem does not cover it.

    Args:
        lam: λ, the price of changing the input. Scalar or [T].
        mu1, mu2, epsilon, theta0, theta_max: the estimator's, as for `AdaptiveILC`.
        anneal: factors on λ, as for `AdaptiveILC`.

    Examples:
        >>> learner = jilc.AdaptiveNormOptimalILC(lam=0.05, theta0=0.04, epsilon=4e-4)
    """

    lam: Value = parameter("lam", (0, 1), "positive", default=1.0)
    mu1: Value = parameter("mu1", (0, 1), "positive", default=1.0)
    mu2: Value = parameter("mu2", (0, 1), "non-negative", default=1e-3)
    epsilon: Value = parameter("epsilon", (0, 1), "positive", default=0.01)
    theta0: Value = parameter("theta0", (0, 1, 2), default=0.9)
    theta_max: Value = parameter("theta_max", (0, 1), "positive", infinite=True, default=np.inf)

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, lam=self.lam.shape)

    def init(self, u0: Signal) -> State:
        return State(self._first_estimate(u0), self._first_count())

    def update(self, state: State, u: Signal, e: Signal) -> tuple[State, Signal]:
        updates, slowing = self._slowing(state.updates, u)
        state = State(self._next_estimate(state.estimate, u, e), updates)
        price = jnp.diag((slowing * over_time(self.lam, u)).reshape(-1))

        def step(theta: Array, error: Array) -> Array:
            factor = jax.lax.linalg.cholesky(apply_matrix(theta.T, theta) + price, symmetrize_input=False)
            return jax.scipy.linalg.cho_solve((factor, True), apply_matrix(theta.T, error))

        # On a CPU, one system at a time: batched LAPACK calls can starve several devices of threads.
        thetas = jnp.moveaxis(self.estimate(state).reshape(len(u), len(u), -1), -1, 0)
        pairs = (thetas, e.reshape(len(u), -1).T)
        du = jax.vmap(step)(*pairs) if layout.is_wide() else jax.lax.map(lambda pair: step(*pair), pairs)
        return state, u + du.T.reshape(u.shape)

    def cost(self, horizon: int) -> float:
        return 8.0 * horizon**2 + horizon**3 / 16
