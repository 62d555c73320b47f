"""Meng and Zhang's optimization-based adaptive ILC: Algorithm 1.

Each entry of θ̂ is a block [outputs, inputs]. The paper's is the case of one input and one output.
"""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, count, parameter
from jilc.errors import InputError
from jilc.learners.base import lengths
from jilc.learners.condition_19 import Condition19
from jilc.learners.estimate import Cap, Estimate, EstimatingLearner, Steps
from jilc.learners.spaces.adaptive import AdaptiveSpace
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.spaces.blocks import AdaptiveBlockSpace
from jilc.learners.task import Task
from jilc.numerics import small_matrices as small
from jilc.numerics.shapes import Blocks, Errors, Inputs, Signal


class Plan(NamedTuple):
    """The input that the law asked for, and the effect of its change through θ̂ below the diagonal.

    Unless a limit or a filter changes that input, this saves the estimator a pass over θ̂.
    """

    u: Signal
    effect: Signal


class State(NamedTuple):
    estimate: Estimate
    older_errors: Float[Array, "older S outputs runs"]
    plan: Plan


def eq15(
    law: EstimatingLearner, steps: Steps, old: Estimate, u: Signal, e: Signal, plan: Plan | None
) -> Estimate:
    """The estimator. A row changes only if its error was measured in both trials, so it starts at k = 2."""
    mu1, mu2 = steps.by_input(law.mu1)[:, None], steps.by_input(law.mu2)[:, None]
    du, dy, compared = u - old.u, old.e - e, (steps.measured() & old.measured)[:, :, None]
    keep = jnp.where(compared, mu1 / (mu1 + mu2), 1)
    rate = (1 if law.coupling is None else law.coupling[None, :, :, None]) / (mu1 + mu2)
    effect = steps.storage.multiply(old.below, du, plan and (u - plan.u, plan.effect))
    predicted = jnp.sum(keep * (effect + old.diagonal * du[:, None]), axis=2)
    energy = small.times(rate, steps.storage.row_sums(old.below, du**2))
    change = jnp.where(compared, rate * ((dy - predicted) / (1 + energy))[:, :, None], 0)
    below = steps.storage.rank_one_update(old.below, keep, change, du)
    diagonal = reset(law, steps, keep * old.diagonal + change * du[:, None])
    return Estimate(below, capped(law, steps, diagonal), u, e, steps.measured())


def reset(law: EstimatingLearner, steps: Steps, diagonal: Blocks) -> Blocks:
    """eq010. A block D returns to its initial D₀ unless the symmetric part of D·D₀⁻¹ is above a floor."""
    first, floor = steps.diagonal(law.theta0), jnp.max(steps.by_input(law.epsilon), axis=1)
    floor = floor if law.axes else floor / jnp.abs(first[:, 0, 0])  # The paper's ε is a size, not a share.
    tall = first.shape[1] > first.shape[2]
    D, D0 = (jax.lax.stop_gradient(x).transpose(*(2, 1) if tall else (1, 2), 0, 3) for x in (diagonal, first))
    ratio = small.product(D, small.right_inverse(D0))
    lost = small.pivots((ratio + small.adjoint(ratio)) / 2 - small.identity(ratio) * floor[None, None]) < 0
    # Axes that share no input are reset apart.
    linked = np.ones((1, 1)) if tall or law.coupling is None else small.matmul(law.coupling, law.coupling.T)
    lost = jnp.any((linked > 0)[:, :, None, None] & lost[None], axis=1)
    return jnp.where(jnp.swapaxes(lost, 0, 1)[:, :, None], first, diagonal)


def capped(law: EstimatingLearner, steps: Steps, diagonal: Blocks) -> Blocks:
    """An input's column of a block shrinks as a whole. The paper has no cap."""
    cap, size = steps.by_input(law.theta_max)[:, None], jnp.max(jnp.abs(diagonal), axis=1, keepdims=True)
    return jnp.where(size > cap, cap, 1) * (diagonal / jnp.where(size > cap, size, 1))


def eq17(law: "AdaptiveILC", steps: Steps, theta: Estimate, older_errors: Array) -> tuple[Signal, Signal]:
    """The input law: (DᵀWD + λ/γ₁²)·Δu = DᵀW·(target - effect) at each step. It gives Δu and the effect."""
    gamma = [steps.shared(weight) for weight in law.gamma]
    errors = [theta.e, theta.e, *older_errors]  # Both γ₁ and γ₂ weigh the latest error.
    target = sum(weight * error for weight, error in zip(gamma, errors, strict=False)) / gamma[0]
    price = steps.shared(steps.task.slowing) * steps.by_input(law.lam) / gamma[0] ** 2

    def gain(D: Array, weights: Array, price: Array) -> Array:
        pull = small.adjoint(D * weights[:, None])
        return small.solve(small.product(pull, D) + small.diagonal(price), pull)

    gains = jax.vmap(gain)(theta.diagonal * steps.movable()[:, None], steps.weights(), price)
    rest = steps.storage.solve(theta.below, gains, target)
    return small.times(gains, rest), target - rest


def first_estimate(law: EstimatingLearner, steps: Steps, u0: Signal) -> Estimate:
    below = steps.storage.from_entries(functools.partial(steps.blocks, law.theta0), steps.count, steps.width)
    theta = below, capped(law, steps, steps.diagonal(law.theta0))
    below, diagonal = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], u0.shape[-1])), theta)
    e = jnp.zeros_like(diagonal[:, :, 0])
    return Estimate(below, diagonal, steps.of_inputs(u0), e, jnp.zeros_like(steps.measured()))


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
        if self.gamma.ndim == 2 and self.gamma.shape[1] not in lengths(self, horizon):
            raise InputError(
                f"gamma has shape {self.gamma.shape}, but the trial has T = {horizon} steps. Give its time "
                f"axis {horizon} entries, or use a reference of {self.gamma.shape[1] + 1} samples."
            )

    def init(self, u0: Inputs, task: Task) -> State:
        theta = first_estimate(self, self._steps(task), u0)
        return State(theta, jnp.zeros((max(len(self.gamma) - 2, 0), *theta.e.shape)), Plan(theta.u, theta.e))

    def update(self, state: State, u: Inputs, e: Errors, task: Task) -> tuple[State, Inputs]:
        steps = self._steps(task)
        theta = eq15(self, steps, state.estimate, steps.of_inputs(u), steps.of_errors(e), state.plan)
        du, effect = eq17(self, steps, theta, state.older_errors)
        older_errors = jnp.concatenate([theta.e[None], state.older_errors])[:-1]
        plan = jax.lax.stop_gradient(Plan(theta.u + du, effect))
        return State(theta, older_errors, plan), u + steps.aligned(du)

    def cost(self, horizon: int) -> float:
        kept = min(self.band or horizon, horizon)
        return self._axes.paths * (float(horizon**2) if kept >= horizon else horizon * (40.0 + 6 * kept))


AdaptiveILC.theta_max = Cap()
