"""The search space of Algorithm 1. With a cap on the estimate, every point of it meets (19)."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jilc.checks import Value
from jilc.errors import InputError
from jilc.learners.condition_19 import MARGIN, balanced, least_lam, times
from jilc.learners.spaces.estimator import EstimatorSpace, SignedEstimate
from jilc.learners.tunable import PlantFacts, Range
from jilc.numerics.small_matrices import diagonal_of

_BANDS = (16, 64)


class Algorithm1Space(EstimatorSpace):
    """The price, the weights γ and the band."""

    lam_decades: ClassVar[int]
    """How far λ is searched below the square of the plant's gain."""

    def suited(self, start: Any, facts: PlantFacts) -> Any:
        """A long trial gets a band, as wide as the plant's memory within reason."""
        start = super().suited(start, facts)
        lifted = start.law.theta0.ndim == facts.response.ndim + 1
        if not facts.is_long or start.law.band is not None or lifted:
            return start
        sizes = np.cumsum(facts.sizes(facts.response)[facts.delay :])
        return start.replace(band=int(np.clip(np.searchsorted(sizes, 0.99 * sizes[-1]) + 1, *_BANDS)))

    def tunable(self, law: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        scale = facts.gain**2 * np.mean(law.gamma.sum(0)) ** 2
        lam = Range.around(law.lam, scale, self.lam_decades, 4, per_step=True)
        # Scaling λ by s² and γ by s changes nothing, so Σγ stays as it is and only ratios are searched.
        gamma = Range(law.gamma[1:] / law.gamma[:1], 1e-3, 1e2, per_step=True, rank=1)
        return {"lam": lam, "gamma": gamma} | super().tunable(law, facts, beta_f)

    def fields_at(self, law: Any, values: Mapping[str, Value]) -> dict[str, Value]:
        gamma = law.gamma
        if "gamma" in values:
            ratios = values["gamma"]
            gamma = balanced(jnp.concatenate([jnp.ones((1, *ratios.shape[1:])), ratios]))
            gamma = gamma * (jnp.mean(law.gamma.sum(0)) / gamma.sum(0, keepdims=True))
        return super().fields_at(law, values) | {"gamma": gamma}


class AdaptiveSpace(Algorithm1Space, SignedEstimate):
    lam_decades = 3

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        gain, size = facts.gain, facts.horizon
        epsilon = 0.01 * abs(gain)
        starts = [
            law(gain**2, mu1=energy, mu2=1e-3 * energy, epsilon=epsilon, theta0=theta0)
            for energy in (facts.input_scale**2, 1e3 * facts.input_scale**2)
            for theta0 in (gain, gain * np.eye(1, size)[0])
        ]
        # The law divides by θ̂ + λ/(γ₁²θ̂) on the diagonal, and by θ̂ below it. When the two together are
        # a multiple of the plant's own response, it is a damped inverse, and the error falls monotonically.
        response = facts.response[facts.delay :]
        first, energy = 0.2 * gain, 1e3 * facts.input_scale**2
        for damping in (2.0, 5.0):
            theta0 = np.concatenate([[first], damping * response[1:]])
            lam = 0.8**2 * first * (damping * gain - first)
            if np.all(np.isfinite(theta0)):
                starts.append(law(lam, mu1=energy, mu2=1e-6 * energy, epsilon=epsilon, theta0=theta0))
        return starts

    def tunable(self, law: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        ranges = super().tunable(law, facts, beta_f)
        if beta_f is not None:
            # λ is searched as a multiple of its bound, so that no point of the search breaks (19).
            ratio = np.asarray(law.lam_ratio(beta_f, law.theta_max))
            ranges["lam"] = Range(ratio, 1 + MARGIN, max(1e3, float(np.max(ratio))), per_step=True)
        return ranges

    def build(self, law: Any, values: Mapping[str, Value], beta_f: Value | None) -> Any:
        fields = self.fields_at(law, values)
        if beta_f is not None:
            bound = least_lam(fields["gamma"], beta_f, fields["theta_max"])
            if "lam" in values:
                fields["lam"] = times(fields["lam"], bound)
            elif "gamma" in values or "theta_max" in values:
                room = jnp.minimum(1, jnp.min(times(law.lam, 1 / bound)) / (1 + MARGIN))
                cap = fields["theta_max"] * room
                if "theta_max" in values:
                    fields["theta_max"] = jnp.maximum(cap, jnp.max(fields["epsilon"]))
                    room = jnp.min(cap / fields["theta_max"])
                fields["gamma"] = fields["gamma"] * jnp.sqrt(room)
        return law.replace(**fields)

    def made_feasible(self, law: Any, beta_f: float, free: Collection[str]) -> Any:
        """Add a cap if there is none. Then raise λ or, if λ is fixed, lower the cap."""
        uncapped = np.isinf(law.theta_max)
        cap = np.where(uncapped, np.max(np.abs(diagonal_of(law.theta0))), law.theta_max)
        law = law.replace(gamma=law.balanced_gamma(free), theta_max=cap)
        room = np.asarray(law.lam_ratio(beta_f, cap))
        if np.all(room > 1):
            return law
        shortfall = 1.05 / np.min(room)
        if "lam" in free:
            return law.replace(lam=law.lam * shortfall)
        if ("theta_max" in free or uncapped.all()) and np.min(cap) / shortfall >= np.max(law.epsilon):
            return law.replace(theta_max=cap / shortfall)
        raise InputError(f"(19) needs lam at least {shortfall / 1.05:.3g} times as large. Raise or free lam.")

    def free_fields(
        self, start: Any, asked: list[str] | None, facts: PlantFacts, constraint: str
    ) -> set[str]:
        """The constraint decides whether there is a cap to tune."""
        if constraint != "none":
            start = start.replace(theta_max=np.inf if constraint == "observed" else np.max(start.law.epsilon))
        return super().free_fields(start, asked, facts, constraint)

    def prepared(
        self, start: Any, free: set[str], facts: PlantFacts, constraint: str, beta_f: float
    ) -> tuple[Any, float | None]:
        start, _ = super().prepared(start, free, facts, constraint, beta_f)
        if constraint == "observed":
            return start.replace(theta_max=np.inf, gamma=start.law.balanced_gamma(free)), None
        return (start.made_feasible(beta_f, free), beta_f) if constraint == "cap" else (start, None)
