"""The search space of a filtered learner: the inner learner's, and the cut-off."""

from collections.abc import Collection, Mapping
from typing import Any

from jilc.checks import Value
from jilc.learners.spaces.base import SearchSpace
from jilc.learners.tunable import PlantFacts, Range


class FilterSpace(SearchSpace):
    def tunable(self, q: Any, facts: PlantFacts, beta_f: float | None) -> dict[str, Range]:
        cutoff = Range(q.cutoff, min(0.01, float(q.cutoff)), max(0.999, float(q.cutoff)))
        return q.learner.tunable(facts, beta_f) | {"cutoff": cutoff}

    def build(self, q: Any, values: Mapping[str, Value], beta_f: Value | None) -> Any:
        inner = q.learner.build({key: value for key, value in values.items() if key != "cutoff"}, beta_f)
        return q.replace(learner=inner, cutoff=values.get("cutoff", q.cutoff))

    def with_room_for(self, q: Any, free: Collection[str], horizon: int) -> Any:
        return q.replace(learner=q.learner.with_room_for(free, horizon))

    def made_feasible(self, q: Any, beta_f: float, free: Collection[str]) -> Any:
        return q.replace(learner=q.learner.made_feasible(beta_f, free))
