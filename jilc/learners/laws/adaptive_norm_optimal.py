"""Norm-optimal ILC on the paper's estimate: it needs no model."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jilc.checks import Value, parameter
from jilc.learners.estimate import Cap, Estimate, EstimatingLearner
from jilc.learners.laws.adaptive import eq15, first_estimate
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.blocks import AdaptiveNormOptimalBlockSpace
from jilc.learners.spaces.estimator import AdaptiveNormOptimalSpace
from jilc.learners.task import Task
from jilc.numerics.runs import each_run
from jilc.numerics.shapes import Errors, Inputs
from jilc.numerics.small_matrices import apply_matrix, square_root


class State(NamedTuple):
    estimate: Estimate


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

    def init(self, u0: Inputs, task: Task) -> State:
        return State(first_estimate(self, self._steps(task), u0))

    def update(self, state: State, u: Inputs, e: Errors, task: Task) -> tuple[State, Inputs]:
        steps = self._steps(task)
        theta = eq15(self, steps, state.estimate, steps.of_inputs(u), steps.of_errors(e), None)
        matrix = jnp.swapaxes(steps.storage.to_matrix(theta.below, theta.diagonal), 1, 2)
        root, price = square_root(steps.weights()), steps.shared(task.slowing) * steps.by_input(self.lam)

        def step(G: Array, error: Array) -> Array:
            G = G.reshape(error.size, price.size)
            normal = apply_matrix(G.T, G) + jnp.diag(price.reshape(-1))
            factor = jax.lax.linalg.cholesky(normal, symmetrize_input=False)
            return jax.scipy.linalg.cho_solve((factor, True), apply_matrix(G.T, error.reshape(-1)))

        du = each_run(step, matrix * root[:, :, None, None] * steps.movable()[None, None], root * theta.e)
        return State(theta), u + steps.aligned(du.reshape(theta.u.shape))

    def cost(self, horizon: int) -> float:
        return self._axes.paths * (8.0 * horizon**2 + self._axes.counts[1] * horizon**3 / 16)


AdaptiveNormOptimalILC.theta_max = Cap()
