"""Norm-optimal ILC on the paper's estimate: it needs no model."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.checks import Value, parameter
from jilc.learners.base import Signal, apply_matrix, each_run, over_time, square_root
from jilc.learners.block_estimator import BlockEstimator
from jilc.learners.estimator import EstimatingLearner
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.blocks import AdaptiveNormOptimalBlockSpace
from jilc.learners.spaces.estimator import AdaptiveNormOptimalSpace


class State(NamedTuple):
    estimate: Any
    updates: Any


class AdaptiveNormOptimalILC(EstimatingLearner):
    """Norm-optimal learning with no model: Δu = (θ̂ᵀθ̂ + λI)⁻¹ θ̂ᵀe, with θ̂ estimated as in Algorithm 1.

    Algorithm 1 chooses each u(t) for the next sample alone. This law chooses the whole input for the
    whole trial, which tames plants on which Algorithm 1 overshoots. Its estimate changes with each
    trial, so each update solves an N-by-N system. The paper's theorem does not cover it.

    Args:
        lam: λ, the price of changing the input, shaped as for `AdaptiveILC`.
        mu1, mu2, epsilon, theta0, theta_max: the estimator's, as for `AdaptiveILC`.
        anneal: factors on λ, as for `AdaptiveILC`.

    Examples:
        >>> learner = jilc.AdaptiveNormOptimalILC(lam=0.05, theta0=0.04, epsilon=4e-4)
    """

    search_space: ClassVar[SearchSpace] = AdaptiveNormOptimalSpace()
    search_space_on_axes: ClassVar[SearchSpace | None] = AdaptiveNormOptimalBlockSpace()

    lam: Value = parameter("lam", (0, 1, 2), "positive", default=1.0)
    mu1: Value = parameter("mu1", (0, 1, 2), "positive", default=1.0)
    mu2: Value = parameter("mu2", (0, 1, 2), "non-negative", default=1e-3)
    epsilon: Value = parameter("epsilon", (0, 1), "positive", default=0.01)
    theta0: Value = parameter("theta0", (0, 1, 2, 3, 4), default=0.9)
    theta_max: Value = parameter("theta_max", (0, 1, 2), "positive", infinite=True, default=np.inf)

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_by_input(horizon, "lam")

    def init(self, u0: Signal) -> State:
        return State(
            BlockEstimator(self, len(u0)).first(u0) if self._in_blocks else self._first_estimate(u0),
            self._first_count(),
        )

    def update(self, state: State, u: Signal, e: Signal) -> tuple[State, Signal]:
        updates, slowing = self._slowing(state.updates, u)
        if not self._in_blocks:
            state = State(self._next_estimate(state.estimate, u, e), updates)
            du = _steps(self.estimate(state), e, len(u), slowing * over_time(self.lam, u))
            return state, u + du.reshape(u.shape)
        estimator = BlockEstimator(self, len(u))
        estimate, root = estimator.next(state.estimate, u, e), square_root(estimator.weights())
        theta = estimator.matrix(estimate) * root[:, :, None, None] * estimator.movable()[None, None]
        du = _steps(
            theta,
            root * estimate.e,
            root[..., 0].size,
            estimator.in_time(slowing) * estimator.field(self.lam),
        )
        return State(estimate, updates), u + estimator.aligned(du.reshape(estimate.u.shape)).reshape(u.shape)

    def cost(self, horizon: int) -> float:
        return self._axes.paths * (8.0 * horizon**2 + self._axes.counts[1] * horizon**3 / 16)


def _steps(theta: Array, e: Array, errors: int, price: Array) -> Array:
    """Δu for each run, with time and any channels on one axis."""

    def step(theta: Array, error: Array) -> Array:
        normal = apply_matrix(theta.T, theta) + jnp.diag(price.reshape(-1))
        factor = jax.lax.linalg.cholesky(normal, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), apply_matrix(theta.T, error))

    return each_run(step, theta.reshape(errors, price.size, -1), e.reshape(errors, -1))
