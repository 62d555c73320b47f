"""The search space of `AutoILC`."""

from typing import Any

from jilc.learners.spaces.base import SearchSpace
from jilc.learners.tunable import PlantFacts, Range

_USUAL_PROBE = 0.3


def usual_probe(facts: PlantFacts) -> Any:
    """A share of the change of input that the task needs."""
    each = facts.input_scales
    return _USUAL_PROBE * (facts.input_scale if each is None else each * facts.scaling.scales[0])


class AutoSpace(SearchSpace):
    optimises = True
    by_input = ("probe",)

    def left_out(self, problem: Any, facts: PlantFacts) -> str | None:
        return "It needs no tuning, and is slow to tune. Name it to compare it."

    def starts(self, law: type, facts: PlantFacts) -> list[Any]:
        return [law(usual_probe(facts))]

    def tunable(self, learner: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        probe = learner.probe
        return {
            "probe": Range(probe, probe.min() / 10, probe.max() * 10),
            "growth": Range.around(learner.growth, 3.0, 0.4, 0.6),
            "caution": Range.around(learner.caution, 0.02, 1.5, 1.3),
        }
