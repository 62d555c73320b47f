"""The search space of the paper's estimator, and of the norm-optimal law that is built on it."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jilc.checks import Value
from jilc.errors import InputError
from jilc.learners.spaces.base import SearchSpace, tunable_fields
from jilc.learners.tunable import PlantFacts, Range
from jilc.numerics.small_matrices import diagonal_of


class EstimatorSpace(SearchSpace):
    """What every law that keeps the estimate searches. A law adds its own fields to these."""

    needs_one_sign = True
    by_input = ("lam", "mu1", "mu2")

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        energy = facts.input_scale**2
        return {
            "mu1": Range.around(learner.mu1, energy, 6, 4, per_step=True),
            "mu2": Range.around(learner.mu2, energy, 9, 1, per_step=True),
        } | self.estimate_ranges(learner, facts)

    def build(self, learner: Any, values: Mapping[str, Value], beta_f: Value | None) -> Any:
        return learner.replace(**self.fields_at(learner, values))

    def fields_at(self, learner: Any, values: Mapping[str, Value]) -> dict[str, Value]:
        """The fields at a point of the search."""
        plain = {name: values.get(name, getattr(learner, name)) for name in ("lam", "mu1", "mu2")}
        return plain | self.estimate_at(learner, values)

    def estimate_ranges(self, learner: Any, facts: PlantFacts) -> dict[str, Range]:
        """Of the first estimate and of the bounds on it."""
        raise NotImplementedError

    def estimate_at(self, learner: Any, values: Mapping[str, Value]) -> dict[str, Value]:
        raise NotImplementedError


class SignedEstimate(EstimatorSpace):
    """An estimate whose input gain is a number, with a sign, a floor and perhaps a cap."""

    def estimate_ranges(self, learner: Any, facts: PlantFacts) -> dict[str, Range]:
        gain = abs(facts.gain)
        first, floor = float(np.min(np.abs(diagonal_of(learner.theta0)))), float(np.max(learner.epsilon))
        ranges = {
            "epsilon": Range.around(learner.epsilon, first, 4, 0, per_step=True),
            "theta0.diagonal": Range.around(1.0, gain / first, 1.5, 1.5),
            "theta0.next": Range(0.0, -4.0, 4.0, log=False),
            "theta0.decay": Range(1.0, 0.0, 1.0, log=False),
        }
        if np.all(np.isfinite(learner.theta_max)):
            cap = Range.around(learner.theta_max, max(gain, floor), 1.5, 1.5)
            ranges["theta_max"] = Range(cap.start, max(cap.low, floor), cap.high, per_step=True)
        return ranges

    def estimate_at(self, learner: Any, values: Mapping[str, Value]) -> dict[str, Value]:
        """They are kept consistent with each other."""
        theta0, cap = learner.theta0, values.get("theta_max", learner.theta_max)
        epsilon = values.get("epsilon", learner.epsilon)
        if "theta0.diagonal" in values:
            theta0 = _reshaped(theta0, values, jnp.max(epsilon))
        if "epsilon" in values:
            epsilon = jnp.minimum(epsilon, jnp.min(cap))
            if "theta0.diagonal" not in values:
                epsilon = jnp.minimum(epsilon, jnp.min(jnp.abs(diagonal_of(theta0))))
        return {"theta0": theta0, "theta_max": cap, "epsilon": epsilon}

    def with_room_for(self, learner: Any, free: Collection[str], horizon: int) -> Any:
        """A scalar theta0 becomes the impulse response that it stands for, when it is to be tuned."""
        if "theta0" in free and learner.theta0.ndim == 0:
            return learner.replace(theta0=np.full(horizon, learner.theta0))
        return learner

    def free_fields(
        self, start: Any, asked: list[str] | None, facts: PlantFacts, constraint: str
    ) -> set[str]:
        if "theta_max" in (asked or ()) and "theta_max" not in tunable_fields(start, facts):
            raise InputError("theta_max cannot be tuned without a cap. Leave it out of free, or set a cap.")
        return super().free_fields(start, asked, facts, constraint)

    def prepared(
        self, start: Any, free: set[str], facts: PlantFacts, constraint: str, beta_f: float
    ) -> tuple[Any, float | None]:
        if np.sign(start.law.theta0.flat[0]) != np.sign(facts.gain):
            raise InputError(
                f"The plant's input gain is about {facts.gain:.3g}, but theta0 has the other sign. Negate "
                "theta0, or give no learner, so that the start is derived from the plant."
            )
        return super().prepared(start, free, facts, constraint, beta_f)


class NormOptimalOnEstimate(EstimatorSpace):
    def left_out(self, problem: Any, facts: PlantFacts) -> str | None:
        too_long = f"It factors a T×T matrix in every trial, which takes too long at T = {problem.horizon:,}."
        return too_long if facts.is_long else None

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        lam = Range.around(learner.lam, facts.peak_gain**2, 6, 2, per_step=True)
        return {"lam": lam} | super().tunable(learner, facts, beta_f)

    def starts_from(
        self, law: type, facts: PlantFacts, energy: Value, estimates: list[Value], **fields: Value
    ) -> list[Any]:
        """Each first estimate, with a low and a high price, and a fast and a slow estimator."""
        return [
            law(lam * facts.peak_gain**2, rate * energy, 1e-4 * rate * energy, theta0=theta0, **fields)
            for theta0 in estimates
            for lam in (0.03, 0.5)
            for rate in (1e-4, 1.0)
        ]


class AdaptiveNormOptimalSpace(NormOptimalOnEstimate, SignedEstimate):
    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        gain, impulse = facts.gain, np.eye(1, facts.horizon)[0]
        estimates = [gain * impulse, np.sign(gain) * facts.peak_gain * impulse, gain]
        return self.starts_from(law, facts, facts.input_scale**2, estimates, epsilon=0.01 * abs(gain))


def _reshaped(theta0: Value, values: Mapping[str, Value], floor: Value) -> Value:
    """Scale the diagonal, add to the entries below it, and let those decay with their lag."""
    lag, first = jnp.arange(len(theta0)), diagonal_of(theta0)
    lag = lag[:, None] - lag[None] if theta0.ndim == 2 else lag
    powers = jnp.cumprod(jnp.full(len(theta0), values["theta0.decay"]).at[:2].set(1))
    later = (theta0 + values["theta0.next"] * jnp.mean(first)) * powers[jnp.maximum(lag, 0)]
    diagonal = jnp.sign(first) * jnp.maximum(jnp.abs(first) * values["theta0.diagonal"], floor)
    diagonal = diagonal[:, None] if theta0.ndim == 2 else diagonal
    return jnp.where(lag == 0, diagonal, jnp.where(lag > 0, later, 0))
