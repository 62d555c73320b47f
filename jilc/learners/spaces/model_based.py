"""The search spaces of the laws that carry a model."""

from collections.abc import Collection
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from jilc.learners.basis_functions import USUAL
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.tunable import PlantFacts, Range
from jilc.numerics.shapes import Matrices

_OPEN = 0.999


class NormOptimalSpace(SearchSpace):
    by_input = ("lam", "rho")
    model = "lifted if short"
    compared: ClassVar[tuple[str, ...]] = ("", "+Q")

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        return [law(model, lam * facts.curvature) for model in _models(facts) for lam in (1e-4, 1e-2, 1.0)]

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        return {
            "lam": Range.around(learner.lam, facts.curvature, 8, 2, per_step=True),
            "rho": Range.around(learner.rho, facts.curvature, 16, 0, per_step=True),
        }


class ConstrainedSpace(NormOptimalSpace):
    optimises = True
    compared = ("",)

    def left_out(self, problem: Any, facts: PlantFacts) -> str | None:
        return (
            "The problem has no limits, so it would equal NormOptimalILC." if problem.limits is None else None
        )


class NonlinearSpace(SearchSpace):
    by_input = ("lam",)
    model = "nonlinear"
    optimises = True

    def left_out(self, problem: Any, facts: PlantFacts) -> str | None:
        return (
            "The plant is linear on this task, so it would equal NormOptimalILC."
            if len(facts.models) == 1
            else None
        )

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        return [
            law(facts.plant, lam)
            for lam in np.geomspace(0.01 * facts.weight * facts.gain**2, 0.1 * facts.curvature, 4)
        ]

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        # An unstable plant's peak gain is huge, so the range reaches down to its input gain.
        decades = 4 + 2 * np.log10(facts.peak_gain / abs(facts.gain))
        return {"lam": Range.around(learner.lam, facts.curvature, decades, 2, per_step=True)}


class FrequencySpace(SearchSpace):
    model = "lifted if short"
    by_input = ("lam",)

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        pairs = ((1e-4, 0.5), (1e-2, 0.2), (1e-1, 0.9))
        return [law(facts.steady_model, lam * facts.curvature, 0.8, cutoff) for lam, cutoff in pairs]

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        full = self.with_room_for(learner, ("lam", "cutoff"), facts.horizon)
        lowest = min(0.01, 10 / facts.horizon, float(full.cutoff))
        return {
            "lam": Range.around(full.lam, facts.curvature, 8, 1),
            "gain": Range.around(full.gain, 1.0, 1.3, 0.25),
            "cutoff": Range(full.cutoff, lowest, max(_OPEN, float(full.cutoff))),
        }

    def with_room_for(self, learner: Any, free: Collection[str], horizon: int) -> Any:
        """A field that is tuned gets the number that its None stands for."""
        if "lam" in free and learner.lam is None:
            learner = learner.replace(lam=learner.usual_lam(horizon))
        return learner.replace(cutoff=_OPEN) if "cutoff" in free and learner.cutoff is None else learner


class GradientSpace(SearchSpace):
    by_input = ("gain",)
    model = "lifted if short"

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        return [law(model, gain / facts.curvature) for model in _models(facts) for gain in (0.1, 1.0)]

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        return {"gain": Range.around(learner.gain, 1 / facts.curvature, 3, 2, per_step=True)}


class BasisSpace(SearchSpace):
    model = "steady"

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        """The model must serve other moves, so it is steady. A linear plant has no friction to learn."""
        basis = (*USUAL, "position", "offset", *["friction"] * (len(facts.models) > 1))
        return [
            law(facts.steady_model, basis, lam * facts.curvature, dt=facts.plant.dt)
            for lam in (1e-6, 1e-2, 1.0)
        ]

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        return {"lam": Range.around(learner.lam, facts.curvature, 8, 2)}


def _models(facts: PlantFacts) -> list[Float[np.ndarray, "..."] | Matrices]:
    """The plant's Jacobians; that of a time-invariant linear plant as its impulse response."""
    if facts.is_long or facts.periodic:
        return [facts.steady_model]
    by_times = [np.moveaxis(G, G.ndim // 2, 1) for G in facts.models]
    steady = all(np.all(np.abs(G[1:, 1:] - G[:-1, :-1]) <= 1e-9 * abs(G).max((0, 1))) for G in by_times)
    return [G[:, 0] for G in by_times] if steady else list(facts.models)
