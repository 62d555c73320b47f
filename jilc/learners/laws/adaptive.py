"""Meng and Zhang's optimization-based adaptive ILC: Algorithm 1."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, count, parameter
from jilc.learners.base import Signal, over_time
from jilc.learners.block_estimator import BlockEstimator, Blocks
from jilc.learners.condition_19 import Condition19
from jilc.learners.estimator import Estimate, EstimatingLearner, Plan
from jilc.learners.spaces.adaptive import AdaptiveSpace
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.blocks import AdaptiveBlockSpace
from jilc.numerics import small_matrices


class State(NamedTuple):
    estimate: Estimate
    older_errors: Float[Array, "m-2 N *batch"]
    plan: Plan
    updates: Any


class BlockState(NamedTuple):
    estimate: Blocks
    older_errors: Float[Array, "m-2 S outputs runs"]
    updates: Any


class AdaptiveILC(EstimatingLearner, Condition19):
    """Algorithm 1 of the paper. The defaults are its Table 1.

    Each trial refits θ̂, the estimate of the lifted plant, by minimising (eq011)

        H = (Δy(t+1) - Δuᵀθ̂)² + μ₁·|θ̂ - θ̂_old|² + μ₂·|θ̂|²

    and then takes the input that minimises, under that estimate (eq08),

        J = (Σᵢ γᵢ·e_{k-i+1}(t+1))² + λ·Δu_k(t)².

    On several axes each entry of θ̂ is a block [outputs, inputs], so that the coupling is learned too, and J
    sums over the channels. The paper's theorem does not cover that. λ, μ₁, μ₂ and the cap may then have an
    entry or a row for each input, and ε is a share of the initial block.

    Args:
        lam: λ, the price of changing the input. Scalar or [T].
        gamma: γ₁..γ_m, the weights of the coming error and the past ones. [m] or [m, T].
        mu1: μ₁, the price of changing the estimate. Scalar or [T].
        mu2: μ₂, the price of the estimate's size. It may be zero. Scalar or [T].
        epsilon: ε. A diagonal entry that falls below it returns to its initial value. Scalar or [T].
        theta0: the initial estimate: a scalar that fills the triangle, an impulse response [T] or a
            matrix [T, T]. Its diagonal has the sign of the plant's input gain. On several axes: a scalar for
            each axis's own gain, or a matrix of gains [outputs, inputs], either of which fills the
            triangle; an impulse response [samples, outputs, inputs]; or a matrix [T, outputs, T, inputs].
        theta_max: a cap on the size of the diagonal, which makes β_θ̂ of condition (19) true by
            construction. The paper has none. Scalar or [T].
        anneal: factors of at least 1 on λ, [K] or [K, T], with which late trials learn less of the noise.
            Row k acts on the update after trial k, and the last row on every later one.
        band: each row of the estimate keeps only this many of the last inputs, its diagonal included. Time
            and memory are then linear in T. None keeps them all, as the paper does.

    Examples:
        >>> run = jilc.simulate(jilc.examples.paper(), jilc.AdaptiveILC(), trials=100)
        >>> bool(run.max_error[-1] < 1e-4)
        True
    """

    converges_by: ClassVar[str] = "condition 19"
    search_space: ClassVar[SearchSpace] = AdaptiveSpace()
    search_space_on_axes: ClassVar[SearchSpace | None] = AdaptiveBlockSpace()

    lam: Value = parameter("lam", (0, 1, 2), "positive", default=1.0)
    gamma: Value = parameter("gamma", (1, 2), "positive", default=(0.8, 0.14, 0.06))
    mu1: Value = parameter("mu1", (0, 1, 2), "positive", default=1.0)
    mu2: Value = parameter("mu2", (0, 1, 2), "non-negative", default=1e-3)
    epsilon: Value = parameter("epsilon", (0, 1), "positive", default=0.01)
    theta0: Value = parameter("theta0", (0, 1, 2, 3, 4), default=0.9)
    theta_max: Value = parameter("theta_max", (0, 1, 2), "positive", infinite=True, default=np.inf)
    band: int | None = eqx.field(
        static=True,
        default=None,
        kw_only=True,
        converter=lambda n: None if n is None else count("band", n, 1),
        metadata={"since": 3},
    )

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_by_input(horizon, "lam")
        self._check_lengths(horizon, gamma=self.gamma.shape[1:])

    def init(self, u0: Signal) -> State | BlockState:
        if self._in_blocks:
            first = BlockEstimator(self, len(u0)).first(u0)
            return BlockState(
                first, jnp.zeros((max(len(self.gamma) - 2, 0), *first.e.shape)), self._first_count()
            )
        older_errors = jnp.zeros((max(len(self.gamma) - 2, 0), *u0.shape), u0.dtype)
        return State(
            self._first_estimate(u0), older_errors, Plan(u0, jnp.zeros_like(u0)), self._first_count()
        )

    def update(self, state: Any, u: Signal, e: Signal) -> tuple[Any, Signal]:
        if isinstance(state, BlockState):
            return self._update_blocks(state, u, e)
        estimate = self._next_estimate(state.estimate, u, e, state.plan)
        # eq17. Both γ₁ and γ₂ weigh the latest error; γ₃ weighs the one before it.
        gamma = [over_time(weight, u) for weight in self.gamma]
        errors = [e, e, *state.older_errors]
        target = sum(weight * error for weight, error in zip(gamma, errors, strict=False)) / gamma[0]
        updates, slowing = self._slowing(state.updates, u)
        gain = estimate.diagonal / (slowing * over_time(self.lam, u) / gamma[0] ** 2 + estimate.diagonal**2)
        du = self._storage(len(u)).solve(estimate.below, gain, target)
        plan = Plan(u + du, target - du / gain)
        return State(estimate, jnp.concatenate([e[None], state.older_errors])[:-1], plan, updates), plan.u

    def _update_blocks(self, state: BlockState, u: Signal, e: Signal) -> tuple[BlockState, Signal]:
        """eq17 with a small system in place of the quotient: (DᵀWD + λ/γ₁²)·Δu = DᵀW·(target - the rest)."""
        estimator = BlockEstimator(self, len(u))
        estimate, (updates, slowing) = estimator.next(state.estimate, u, e), self._slowing(state.updates, u)
        gamma = [estimator.in_time(weight) for weight in self.gamma]
        errors = [estimate.e, estimate.e, *state.older_errors]
        target = sum(weight * error for weight, error in zip(gamma, errors, strict=False)) / gamma[0]

        def gain(D: Array, weights: Array, price: Array) -> Array:
            pull = small_matrices.adjoint(D * weights[:, None])
            return small_matrices.solve(
                small_matrices.product(pull, D) + small_matrices.diagonal(price), pull
            )

        price = estimator.in_time(slowing) * estimator.field(self.lam) / gamma[0] ** 2
        gains = jax.vmap(gain)(estimate.diagonal * estimator.movable()[:, None], estimator.weights(), price)
        du = estimator.aligned(estimator.storage.solve_blocks(estimate.below, gains, target))
        older_errors = jnp.concatenate([estimate.e[None], state.older_errors])[:-1]
        return BlockState(estimate, older_errors, updates), u + du.reshape(u.shape)

    def cost(self, horizon: int) -> float:
        kept = self._kept(horizon)
        return self._axes.paths * (float(horizon**2) if kept >= horizon else horizon * (40.0 + 6 * kept))

    def _kept(self, size: int) -> int:
        return size if self.band is None else min(self.band, size)
