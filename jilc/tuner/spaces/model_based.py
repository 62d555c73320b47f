"""The search spaces of the laws that carry a model."""

import numpy as np

from jilc.learners.model_based import GradientILC, NormOptimalILC
from jilc.learners.tunable import PlantFacts, Range
from jilc.tuner.spaces.base import SearchSpace


class NormOptimalSpace(SearchSpace[NormOptimalILC]):
    def starts(self, law: type[NormOptimalILC], facts: PlantFacts) -> list[NormOptimalILC]:
        return [law(model, lam * facts.peak_gain**2) for model in _models(facts) for lam in (1e-4, 1e-2, 1.0)]

    def tunable(self, learner: NormOptimalILC, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        return {
            "lam": Range.around(learner.lam, facts.peak_gain**2, 8, 2, per_step=True),
            "rho": Range.around(learner.rho, facts.peak_gain**2, 16, 0, per_step=True),
        }


class GradientSpace(SearchSpace[GradientILC]):
    def starts(self, law: type[GradientILC], facts: PlantFacts) -> list[GradientILC]:
        return [law(model, gain / facts.peak_gain**2) for model in _models(facts) for gain in (0.1, 1.0)]

    def tunable(self, learner: GradientILC, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        return {"gain": Range.around(learner.gain, facts.peak_gain**-2, 3, 2, per_step=True)}


def _models(facts: PlantFacts) -> list[np.ndarray]:
    """The plant's Jacobians; that of a time-invariant linear plant as its impulse response."""
    steady = all(np.allclose(G[1:, 1:], G[:-1, :-1], rtol=0, atol=1e-9 * abs(G).max()) for G in facts.models)
    return [G[:, 0] if steady else G for G in facts.models]
