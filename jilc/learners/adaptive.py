"""Meng and Zhang's optimization-based adaptive ILC: Algorithm 1."""

from collections.abc import Collection, Mapping
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jilc.checks import Value, parameter
from jilc.errors import InputError
from jilc.learners import triangle
from jilc.learners.base import Signal, over_time
from jilc.learners.estimator import Estimate, EstimatingLearner
from jilc.learners.tunable import PlantFacts, Range

MARGIN = 1e-3
"""The least relative margin that a tuned learner keeps on each inequality of (19)."""


class State(NamedTuple):
    estimate: Estimate
    older_errors: Float[Array, "m-2 N *batch"]


class AdaptiveILC(EstimatingLearner):
    """Algorithm 1 of the paper. The defaults are its Table 1.

    Each trial refits θ̂, the estimate of the lifted plant, by minimising (eq011)

        H = (Δy(t+1) - Δuᵀθ̂)² + μ₁·|θ̂ - θ̂_old|² + μ₂·|θ̂|²

    and then takes the input that minimises, under that estimate (eq08),

        J = (Σᵢ γᵢ·e_{k-i+1}(t+1))² + λ·Δu_k(t)².

    Args:
        lam: λ, the price of changing the input. Scalar or [T].
        gamma: γ₁..γ_m, the weights of the coming error and the past ones. [m] or [m, T].
        mu1: μ₁, the price of changing the estimate. Scalar or [T].
        mu2: μ₂, the price of the estimate's size. It may be zero. Scalar or [T].
        epsilon: ε. A diagonal entry that falls below it returns to its initial value. Scalar or [T].
        theta0: the initial estimate: a scalar that fills the triangle, an impulse response [T] or a
            matrix [T, T]. Its diagonal has the sign of the plant's input gain.
        theta_max: a cap on the size of the diagonal, which makes β_θ̂ of condition (19) true by
            construction. The paper has none. Scalar or [T].

    Example:
        >>> run = jilc.simulate(jilc.examples.paper(), jilc.AdaptiveILC(), trials=100)
        >>> bool(run.max_error[-1] < 1e-4)
        True
    """

    lam: Value = parameter("lam", (0, 1), "positive", default=1.0)
    gamma: Value = parameter("gamma", (1, 2), "positive", default=(0.8, 0.14, 0.06))
    mu1: Value = parameter("mu1", (0, 1), "positive", default=1.0)
    mu2: Value = parameter("mu2", (0, 1), "non-negative", default=1e-3)
    epsilon: Value = parameter("epsilon", (0, 1), "positive", default=0.01)
    theta0: Value = parameter("theta0", (0, 1, 2), default=0.9)
    theta_max: Value = parameter("theta_max", (0, 1), "positive", infinite=True, default=np.inf)

    not_free_by_default: ClassVar[tuple[str, ...]] = ("epsilon", "theta0")

    def check_horizon(self, horizon: int) -> None:
        super().check_horizon(horizon)
        self._check_lengths(horizon, lam=self.lam.shape, gamma=self.gamma.shape[1:])

    def init(self, u0: Signal) -> State:
        return State(self._first_estimate(u0), jnp.zeros((max(len(self.gamma) - 2, 0), *u0.shape), u0.dtype))

    def update(self, state: State, u: Signal, e: Signal) -> tuple[State, Signal]:
        estimate = self._next_estimate(state.estimate, u, e)
        # eq17. Both γ₁ and γ₂ weigh the latest error; γ₃ weighs the one before it.
        gamma = [over_time(weight, u) for weight in self.gamma]
        errors = [e, e, *state.older_errors]
        target = sum(weight * error for weight, error in zip(gamma, errors, strict=False)) / gamma[0]
        gain = estimate.diagonal / (over_time(self.lam, u) / gamma[0] ** 2 + estimate.diagonal**2)
        du = triangle.solve(estimate.below, gain, target)
        return State(estimate, jnp.concatenate([e[None], state.older_errors])[:-1]), u + du

    def lam_bound(self, beta_f: Value, beta_theta: Value) -> Value:
        """The right side of the second inequality of (19): (γ₁² + γ₁γ₂)·β_f·β_θ̂."""
        return _times(_weight(self.gamma) * beta_f, beta_theta)

    def lam_ratio(self, beta_f: Value, beta_theta: Value) -> Value:
        """λ over that bound, at each step. (19) needs it above 1."""
        return _times(self.lam, 1 / self.lam_bound(beta_f, beta_theta))

    @classmethod
    def starts(cls, facts: PlantFacts) -> list[Self]:
        gain, size = facts.gain, facts.horizon
        epsilon = 0.01 * abs(gain)
        starts = [
            cls(gain**2, mu1=energy, mu2=1e-3 * energy, epsilon=epsilon, theta0=theta0)
            for energy in (facts.input_scale**2, 1e3 * facts.input_scale**2)
            for theta0 in (gain, gain * np.eye(1, size)[0])
        ]
        # The law divides by θ̂ + λ/(γ₁²θ̂) on the diagonal, and by θ̂ below it. When the two together are
        # a multiple of the plant's own response, it is a damped inverse, and the error falls monotonically.
        model = facts.models[-1][facts.delay :, :size]
        response = np.array([np.mean(np.diagonal(model, -lag)) for lag in range(size)])
        first, energy = 0.2 * gain, 1e3 * facts.input_scale**2
        for damping in (2.0, 5.0):
            theta0 = np.concatenate([[first], damping * response[1:]])
            lam = 0.8**2 * first * (damping * gain - first)
            if np.all(np.isfinite(theta0)):
                starts.append(cls(lam, mu1=energy, mu2=1e-6 * energy, epsilon=epsilon, theta0=theta0))
        return starts

    def balanced_gamma(self, free: Collection[str]) -> Value:
        """The weights, changed as far as the first inequality of (19) needs."""
        if np.all(self.gamma[:2].sum(0) > self.gamma[2:].sum(0)):
            return self.gamma
        if "gamma" not in free:
            raise InputError("(19) needs γ₁ + γ₂ above the sum of the other weights. Change or free gamma.")
        return np.asarray(_balanced(self.gamma))

    def made_feasible(self, beta_f: float, free: Collection[str]) -> Self:
        """Add a cap if there is none. Then raise λ or, if λ is fixed, lower the cap."""
        gamma = self.balanced_gamma(free)
        uncapped = np.isinf(self.theta_max)
        cap = np.where(uncapped, np.max(np.abs(self._initial_diagonal)), self.theta_max)
        learner = self.replace(gamma=gamma, theta_max=cap)
        room = np.asarray(learner.lam_ratio(beta_f, cap))
        if np.all(room > 1):
            return learner
        shortfall = 1.05 / np.min(room)
        if "lam" in free:
            return learner.replace(lam=self.lam * shortfall)
        if ("theta_max" in free or uncapped.all()) and np.min(cap) / shortfall >= np.max(self.epsilon):
            return learner.replace(theta_max=cap / shortfall)
        raise InputError(f"(19) needs lam at least {shortfall / 1.05:.3g} times as large. Raise or free lam.")

    def tunable(self, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        if beta_f is None:
            lam = Range.around(self.lam, facts.gain**2 * np.mean(self.gamma.sum(0)) ** 2, 3, 4, per_step=True)
        else:
            # λ is searched as a multiple of its bound, so that no point of the search breaks (19).
            ratio = np.asarray(self.lam_ratio(beta_f, self.theta_max))
            lam = Range(ratio, 1 + MARGIN, max(1e3, float(np.max(ratio))), per_step=True)
        # Scaling λ by s² and γ by s changes nothing, so Σγ stays as it is and only ratios are searched.
        gamma = Range(self.gamma[1:] / self.gamma[:1], 1e-3, 1e2, per_step=True, rank=1)
        return {"lam": lam, "gamma": gamma} | self._estimator_ranges(facts)

    def build(self, values: Mapping[str, Value], beta_f: Value | None) -> Self:
        fields = self._estimator_fields(values)
        gamma, lam = self.gamma, values.get("lam", self.lam)
        if "gamma" in values:
            ratios = values["gamma"]
            gamma = _balanced(jnp.concatenate([jnp.ones((1, *ratios.shape[1:])), ratios]))
            gamma = gamma * (jnp.mean(self.gamma.sum(0)) / gamma.sum(0, keepdims=True))
        if beta_f is not None:
            bound = _times(_weight(gamma) * beta_f, fields["theta_max"])
            if "lam" in values:
                lam = _times(lam, bound)
            elif "gamma" in values or "theta_max" in values:
                room = jnp.minimum(1, jnp.min(_times(lam, 1 / bound)) / (1 + MARGIN))
                cap = fields["theta_max"] * room
                if "theta_max" in values:
                    fields["theta_max"] = jnp.maximum(cap, jnp.max(fields["epsilon"]))
                    room = jnp.min(cap / fields["theta_max"])
                gamma = gamma * jnp.sqrt(room)
        return self.replace(lam=lam, gamma=gamma, **fields)


def _weight(gamma: Value) -> Value:
    return gamma[0] * gamma[:2].sum(0)


def _balanced(gamma: Value) -> Value:
    """Shrink γ₃..γ_m as far as the first inequality of (19) needs."""
    if len(gamma) < 3:
        return gamma
    room = jnp.minimum(1, (1 - MARGIN) * gamma[:2].sum(0) / gamma[2:].sum(0))
    return jnp.concatenate([gamma[:2], gamma[2:] * room[None]])


def _times(a: Value, b: Value) -> Value:
    """The product of two values that may be per step. Under a delay one may be longer than the other."""
    if np.ndim(a) and np.ndim(b):
        steps = min(len(a), len(b))
        return a[:steps] * b[:steps]
    return a * b
